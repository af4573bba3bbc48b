import { fstatSync, statSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { expect, it } from 'vitest';
import { uint } from '../../../core/protocol/codec.ts';
import { hasSettled } from '../node/gate.ts';
import { op } from '../protocol/samples.ts';
import { filesHolding, holdNextSync, spyOnFiles } from './disk.ts';
import { openSite, type Site } from './site.ts';

async function currentLog({ rocks }: Site) {
  return join(rocks.path, basename((await rocks.currentWalFile()).path));
}

/** Records each file as it is when it is synced, in place of the sync. */
async function recordSyncs(method: 'sync' | 'datasync') {
  const synced: { ino: number; size: number }[] = [];
  (await spyOnFiles(method)).mockImplementation(async function (this: FileHandle) {
    const { ino, size } = fstatSync(this.fd);
    synced.push({ ino, size });
  });
  return synced;
}

it("syncs RocksDB's log, with the block already in it", async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  const synced = await recordSyncs('datasync');
  journal.append(op.begin());
  await journal.durable();
  const { ino, size } = statSync(await currentLog(site));
  expect(synced).toEqual([{ ino, size }]);
  const raw = await journal.writer.core.get(1, { raw: true, timeout: 0 });
  expect(filesHolding(site.rocks.path, raw)).toEqual([basename(await currentLog(site))]);
});

it('follows a rotation: syncs the new log and its name, and afterwards that log alone', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  const old = await currentLog(site);
  await site.rocks.flush();
  expect(await currentLog(site)).not.toBe(old);

  const [logs, directories] = [await recordSyncs('datasync'), await recordSyncs('sync')];
  journal.append(op.begin());
  await journal.durable();
  const { ino, size } = statSync(await currentLog(site));
  expect(logs.splice(0)).toContainEqual({ ino, size });
  expect(directories).toMatchObject([{ ino: statSync(site.rocks.path).ino }]);

  await site.store.sync();
  expect(logs).toEqual([{ ino, size }]);
});

it('does not serve a write with a sync that began before it', async () => {
  const { store } = await openSite();
  const first = await holdNextSync();
  const early = store.sync();
  await first.reached;
  const second = await holdNextSync();
  store.tables.table('t', uint).put('k', 1);
  const late = store.sync();
  first.open();
  await Promise.all([early, second.reached]);
  expect(await hasSettled(late)).toBe(false);
  second.open();
  await late;
});
