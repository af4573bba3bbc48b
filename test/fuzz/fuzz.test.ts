import { expect, test } from 'vitest';
import { scratch } from '../support/scratch.ts';
import { codecTargets } from './codecs.ts';
import { fuzz } from './fuzz.ts';
import { parserTargets } from './parsers.ts';

test.each([
  ['codec', 250, codecTargets],
  ['other parser', 20, () => parserTargets(scratch())],
])('every %s reads a damaged input or refuses it with a code', async (_, atLeast, find) => {
  const targets = await find();
  expect(targets.length).toBeGreaterThan(atLeast);
  for (const target of targets) await expect(fuzz(target, 40, 0), target.name).resolves.toBeDefined();
});

test.each([
  ['threw without a code', (input: Buffer) => JSON.parse(input.toString())],
  ['accepted a forgery', (input: Buffer) => input.length],
])('the fuzzer notices a parser that %s', async (complaint, parse) => {
  const target = { name: 'it', samples: [Buffer.from('[1, 2]')], parse, isSealed: true };
  await expect(fuzz(target, 40, 0)).rejects.toThrow(complaint);
});
