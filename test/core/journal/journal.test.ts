import { expect, it, onTestFinished, vi } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { hasSettled } from '../node/gate.ts';
import { coded } from '../protocol/coded.ts';
import { op } from '../protocol/samples.ts';
import { failNextSync, holdNextSync, spyOnFiles } from './disk.ts';
import { openSite, restart } from './site.ts';

it('puts entries appended close together in one block', async () => {
  const { journal } = await (await openSite()).create('a');
  for (const each of [op.begin(), op.call('s'), op.attempt('s')]) journal.append(each);
  await journal.durable();
  expect([journal.writer.core.length, journal.length]).toEqual([2, 5]);
});

it('writes an entry that nobody waits for', async () => {
  const { journal } = await (await openSite()).create('a');
  journal.append(op.begin());
  await expect.poll(() => journal.writer.core.length).toBe(2);
});

it('holds an entry back for longer when more are expected, but not for ever', async () => {
  const { journal } = await (await openSite()).create('a');
  const waits = vi.spyOn(journal, 'durable');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  journal.append(op.begin());
  journal.expectMore();
  vi.advanceTimersByTime(999);
  expect(waits).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  await waits.mock.results[0]!.value;
  expect(journal.writer.core.length).toBe(2);
});

it('tells nobody that an entry is durable before its sync returns', async () => {
  const { journal } = await (await openSite()).create('a');
  const sync = await holdNextSync();
  journal.append(op.begin());
  const early = journal.durable();
  await sync.reached;
  const during = journal.durable();
  journal.append(op.sleep('s'));
  const waiters = [early, during, journal.durable()];
  expect(await hasSettled(Promise.race(waiters))).toBe(false);
  sync.open();
  await Promise.all(waiters);
  expect(journal.writer.core.length).toBe(3);
});

it('shares a sync among the runs that wait together', async () => {
  const site = await openSite();
  const runs = await Promise.all(Array.from({ length: 20 }, (_, i) => site.create(`${i}`)));
  const syncs = await spyOnFiles('datasync');
  const sync = await holdNextSync();
  const appends = runs.map(({ journal }) => vi.spyOn(journal.writer.core, 'append'));
  for (const { journal } of runs) journal.append(op.begin());
  const durable = Promise.all(runs.map(({ journal }) => journal.durable()));
  await expect
    .poll(() => appends.every(({ mock }) => mock.settledResults[0]?.type === 'fulfilled'))
    .toBe(true);
  sync.open();
  await durable;
  expect(syncs.mock.calls.length).toBeOneOf([1, 2]);
});

it('fails the node on a failed sync, and acknowledges nothing more in any run until a restart', async () => {
  const site = await openSite();
  const [{ journal }, { journal: other }] = [await site.create('a'), await site.create('b')];
  await failNextSync();
  const failed = coded('STORAGE_FAILED', 'EIO');
  for (const each of [journal, other]) {
    each.append(op.begin());
    await expect(each.durable()).rejects.toThrow(failed);
    await expect(each.durable()).rejects.toThrow(failed);
  }
  expect([site.node.health.problem, other.writer.core.length]).toEqual([failed, 1]);

  const { journal: reopened } = await (await restart(site)).open('b');
  reopened.append(op.begin());
  await expect(reopened.durable()).resolves.toBeUndefined();
});

it('does not acknowledge a write whose sync succeeds after another has failed', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  const sync = await holdNextSync();
  journal.append(op.begin());
  const durable = journal.durable();
  await sync.reached;
  site.node.health.fail(new Error('EIO'));
  sync.open();
  await expect(durable).rejects.toThrow(coded('STORAGE_FAILED'));
});

it('says that the disk is full when a write finds it so', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  vi.spyOn(journal.writer.core, 'append').mockRejectedValueOnce(
    new Error('IO error: No space left on device'),
  );
  journal.append(op.begin());
  await expect(journal.durable()).rejects.toThrow(coded('DISK_FULL'));
  expect((await (await restart(site)).open('a')).journal.length).toBe(1);
});

it('neither shows nor stores an entry that the fold refuses', async () => {
  const { journal, entries } = await (await openSite()).create('a');
  const hash = toHex(journal.transcript.hash());
  expect(() => journal.append(op.end('s'))).toThrow(coded('FOLD_NOT_OPEN'));
  await journal.durable();
  expect([entries.length, journal.writer.core.length, toHex(journal.transcript.hash())]).toEqual([
    1,
    1,
    hash,
  ]);
});
