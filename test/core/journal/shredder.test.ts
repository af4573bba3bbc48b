import { expect, it, onTestFinished, vi } from 'vitest';
import type { Op } from '../../../core/protocol/entry.ts';
import { coded } from '../protocol/coded.ts';
import { filesHolding } from './disk.ts';
import { openSite, restart, type Site } from './site.ts';

/** Ciphertext does not compress, but the ends of a row may merge with their neighbours. */
const keyRowOf = async ({ rocks }: Site) => (await rocks.get(Buffer.from('keys/a')))!.subarray(8, -8);

it.each<[string, (site: Site) => unknown]>([
  ['the log', () => undefined],
  ['a table file', ({ store }) => store.retireLog()],
  [
    'the last level',
    async ({ store }) => store.retireLog().then(() => store.tables.table('keys', null as never).compact()),
  ],
])('removes the old row of keys from %s', async (_where, settle) => {
  const site = await openSite();
  const { journal } = await site.create('a');
  await settle(site);
  const row = await keyRowOf(site);
  expect(filesHolding(site.node.data.path, row)).not.toEqual([]);
  site.journals.erasePayloads(journal);
  await site.node.close();
  expect(filesHolding(site.node.data.path, row)).toEqual([]);
});

it('shreds by itself while the node runs', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  const row = await keyRowOf(site);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  site.journals.erasePayloads(journal);
  vi.runOnlyPendingTimers();
  vi.useRealTimers();
  await expect.poll(() => filesHolding(site.node.data.path, row)).toEqual([]);
});

it('finishes at the next start a pass that did not complete', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  await site.store.retireLog();
  const row = await keyRowOf(site);
  vi.spyOn(site.store, 'retireLog').mockRejectedValue(new Error('killed'));
  site.journals.erasePayloads(journal);
  await site.node.close();
  expect(filesHolding(site.node.data.path, row)).not.toEqual([]);
  await openSite(site.node.data.path);
  await expect.poll(() => filesHolding(site.node.data.path, row)).toEqual([]);
});

it("leaves an erased run's structure readable, and other runs whole", async () => {
  const site = await openSite();
  await site.create('b');
  site.journals.erasePayloads((await site.create('a')).journal);
  const next = await restart(site);
  const [erased, whole] = [await next.open('a'), await next.open('b')];
  const inputOf = ({ entries }: typeof erased) => (entries[0]!.op as Op<'run.start'>).input!;
  await expect(erased.journal.sealer.open(inputOf(erased))).rejects.toThrow(coded('RUN_EXPIRED'));
  expect(await erased.journal.sealer.openOptional(inputOf(erased))).toBeUndefined();
  expect(Buffer.from(await whole.journal.sealer.open(inputOf(whole))).toString()).toBe('input');
});
