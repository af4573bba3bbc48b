// Autobase takes several writes to record one step. A witness must come back whole from a crash between any two.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { becomesFinal, circleOf, witness } from '../roles/witness/ledger-circle.ts';
import type { Plan } from '../roles/witness/ledgers.ts';
import { scratch } from '../support/scratch.ts';

type Witness = Awaited<ReturnType<typeof witness>>;

afterEach(() => void vi.restoreAllMocks());

/** Copies of all disks, each from just before a ledger wrote the record from which it would start again. */
function watchDisks(witnesses: Witness[]) {
  const cuts: { disks: string; record: Buffer }[] = [];
  const batch = (witnesses[0]!.base as any).store.storage.rocks.write();
  const batches = Object.getPrototypeOf(batch);
  batch.destroy();
  const { flush } = batches;
  vi.spyOn(batches, 'flush').mockImplementation(function (this: any) {
    const record = this._operations.findLast(({ key }: any) => key?.includes('autobase/boot'))?.value;
    if (record) {
      const disks = scratch();
      for (const [at, { path }] of witnesses.entries())
        cpSync(path, join(disks, `${at + 1}`), { recursive: true });
      cuts.push({ disks, record });
    }
    return flush.call(this);
  });
  return async () => {
    vi.restoreAllMocks();
    for (const { node } of witnesses) await node.close();
    return cuts;
  };
}

async function appendAtEach(witnesses: Witness[], text: string) {
  for (const { ledger } of witnesses) await expect.poll(() => ledger.isIndexer).toBe(true);
  await Promise.all(witnesses.map(({ ledger }, at) => ledger.append(toUtf8(`${text} ${at}`))));
  for (const at of witnesses.keys()) await becomesFinal(`${text} ${at}`, ...witnesses);
}

/** Two that agree would make blocks final by themselves, so each one's own view and system are compared as well. */
async function expectAgreementFrom(plan: Plan, disks: string) {
  const back: Witness[] = [];
  for (const index of [1, 2, 3]) back.push(await witness(plan, index, join(disks, `${index}`)));
  await appendAtEach(back, 'after');
  const views = () =>
    Promise.all(
      back.map(
        async ({ base }: any) => toHex(await base.view.treeHash()) + toHex(await base.core.treeHash()),
      ),
    );
  await expect.poll(async () => new Set(await views()).size).toBe(1);
  for (const { node } of back) await node.close();
}

it('applies no block twice after a power cut', async () => {
  const { plan, witnesses } = await circleOf(3);
  const stop = watchDisks(witnesses);
  await appendAtEach(witnesses, 'before');
  const cuts = await stop();
  expect(cuts.length).toBeGreaterThan(4);
  for (const { disks } of cuts.slice(0, 4)) await expectAgreementFrom(plan, disks);
});

it('comes back from a power cut while its indexers change', async () => {
  const { plan, witnesses } = await circleOf(2);
  const stop = watchDisks(witnesses);
  witnesses.push(await witness(plan, 3));
  await appendAtEach(witnesses, 'before');
  const newKey = Buffer.from(witnesses[0]!.ledger.systemKey);
  const cuts = (await stop()).filter(({ record }) => record.includes(newKey));
  expect(cuts.length).toBeGreaterThan(4);
  for (const { disks } of cuts.slice(0, 4)) await expectAgreementFrom(plan, disks);
});
