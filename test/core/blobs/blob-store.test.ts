import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { BlobStore } from '../../../core/blobs/blob-store.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { spyOnFiles } from '../journal/disk.ts';
import { testNode } from '../node/test-node.ts';
import { coded } from '../protocol/coded.ts';

const content = Buffer.from('sealed bytes');

async function open() {
  const node = await testNode();
  return { node, blobs: await BlobStore.open(node), path: join(node.data.path, 'blobs') };
}

it('keeps one file for a content, and clears what a crash left half written', async () => {
  const { node, blobs, path } = await open();
  const [infohash] = await Promise.all([blobs.put(content), blobs.put(content)]);
  writeFileSync(join(path, 'incoming/half'), 'sea');
  expect(await (await BlobStore.open(node)).get(infohash)).toEqual(content);
  expect(readdirSync(path, { recursive: true }).sort()).toEqual([toHex(infohash), 'incoming']);
});

it.each([
  ['changed', (file: string) => writeFileSync(file, 'sealed bytez'), 'is damaged'],
  ['emptied', (file: string) => writeFileSync(file, ''), 'is damaged'],
  ['removed', (file: string) => rmSync(file), 'cannot be read'],
])('names a blob that was %s', async (_what, damage, state) => {
  const { blobs, path } = await open();
  const infohash = await blobs.put(content);
  damage(join(path, toHex(infohash)));
  await expect(blobs.get(infohash)).rejects.toThrow(coded('BLOB_UNAVAILABLE', `${toHex(infohash)} ${state}`));
});

it('stores nothing on a full disk, and stays sound', async () => {
  const { node, blobs, path } = await open();
  (await spyOnFiles('sync')).mockRejectedValueOnce(Object.assign(new Error('full'), { code: 'ENOSPC' }));
  await expect(blobs.put(content)).rejects.toThrow(coded('DISK_FULL'));
  expect([readdirSync(path, { recursive: true }), node.health.problem]).toEqual([['incoming'], undefined]);
});
