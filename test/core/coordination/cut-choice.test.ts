import { expect, it } from 'vitest';
import { chooseCuts } from '../../../core/coordination/cut-choice.ts';
import { Copies } from '../../../core/journal/copies.ts';
import { sameCut } from '../../../core/protocol/tree.ts';
import { memoryDisk } from '../../support/memory-disk.ts';
import { cutOf, EPOCH, headAt, pageAt } from '../protocol/circle.ts';
import { filled } from '../protocol/samples.ts';

/** The history that a successor keeps, given the last heads of so many of three witnesses. */
async function choice(sealed: string[], { own = [] as string[], certified = [] as string[] } = {}) {
  const copies = new Copies(memoryDisk());
  const histories = [...sealed, ...own];
  for (const history of histories) await copies.add(pageAt(history));
  const chosen = await chooseCuts(copies, {
    closes: EPOCH,
    electorate: { witnesses: 3, threshold: 2 },
    seals: sealed.map((history) => ({ epoch: EPOCH, witnessSet: filled(1), heads: [headAt(history)] })),
    own: own.map((history) => headAt(history)),
    certified: certified.map((history) => ({ coreKey: EPOCH.coreKey, ...cutOf(history) })),
  });
  return chosen && histories.find((history) => sameCut(cutOf(history), chosen.heads[0]));
}

it('keeps the longest head, though it be its own', async () => {
  expect(await choice(['ab', 'abc'])).toBe('abc');
  expect(await choice(['ab', 'abc'], { own: ['abcd'] })).toBe('abcd');
});

it('keeps a branch that may be certified, rather than a longer one', async () => {
  expect(await choice(['ab', 'ab', 'axyz'])).toBe('ab');
  expect(await choice(['ab', 'a'], { own: ['axyz'] })).toBe('ab');
});

it('chooses nothing while either of two branches may be certified', async () => {
  expect(await choice(['ab', 'axyz'])).toBeUndefined();
});

it('keeps the branch of a final certificate where the seals would allow another', async () => {
  expect(await choice(['ab', 'axyz', 'a'], { certified: ['ab'] })).toBe('ab');
});

it('chooses nothing while it lacks the history of a final certificate', async () => {
  expect(await choice(['ab', 'ab'], { certified: ['abc'] })).toBeUndefined();
});

it('chooses nothing once too few seals are left to rule out a rival header', async () => {
  const copies = new Copies(memoryDisk());
  await copies.add(pageAt('a'));
  const [ours, rival] = [EPOCH, { ...EPOCH, manifestHash: filled(9) }].map((epoch) => ({
    epoch,
    witnessSet: filled(1),
    heads: [headAt('a')],
  }));
  const ballot = { closes: EPOCH, electorate: { witnesses: 3, threshold: 2 }, own: [], certified: [] };
  expect(await chooseCuts(copies, { ...ballot, seals: [ours!, ours!, rival!] })).toBeDefined();
  expect(await chooseCuts(copies, { ...ballot, seals: [ours!, rival!] })).toBeUndefined();
});
