import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { BlobStore, STALE_PARTIAL_MS } from '../../../core/blobs/blob-store.ts';
import { collectBlobs, type NamedBlobs, sweep } from '../../../core/blobs/collect.ts';
import { PIECE_BYTES } from '../../../core/blobs/merkle.ts';
import { PartialFile } from '../../../core/blobs/partial-file.ts';
import { SharedBlobs } from '../../../core/blobs/shared-blobs.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { testNode } from '../node/test-node.ts';
import { fileOf, metric } from './circle.ts';

const HOUR_MS = 3_600_000;

const naming = (...infohashes: Uint8Array[]): NamedBlobs =>
  async function* () {
    yield* await Promise.resolve(infohashes);
  };

const sweepOnce = (blobs: BlobStore, named: NamedBlobs) => Array.fromAsync(sweep(blobs, named));

function shiftClock(byMs: number) {
  vi.setSystemTime(Date.now() + byMs);
  onTestFinished(() => void vi.useRealTimers());
}

/** A store with a blob that an earlier process put there. */
async function restarted(size = 9000) {
  const node = await testNode();
  const content = randomBytes(size);
  const infohash = await (await BlobStore.open(node)).put(content);
  shiftClock(HOUR_MS);
  const files = () => readdirSync(join(node.data.path, 'blobs')).sort();
  return { node, blobs: await BlobStore.open(node), content, infohash, files };
}

test('deletes a blob that nothing names, with its piece hashes', async () => {
  const { blobs, infohash, files } = await restarted(PIECE_BYTES + 1);
  await sweepOnce(blobs, naming(randomBytes(32)));
  expect([files(), await blobs.has(infohash)]).toEqual([['incoming'], false]);
});

test('keeps named blobs, shared files and whatever is not a blob', async () => {
  const { node, blobs, infohash, files } = await restarted(PIECE_BYTES + 1);
  await SharedBlobs.open(node);
  writeFileSync(join(node.data.path, 'blobs', `${'0'.repeat(64)}.bak`), 'x');
  const before = files();
  expect([await sweepOnce(blobs, naming(infohash)), files()]).toEqual([[], before]);
});

test.each(['put', 'hold', 'has'] as const)(
  'spares for good a blob that is touched by %s while a sweep is under way',
  async (method) => {
    const { blobs, content, infohash, files } = await restarted(PIECE_BYTES + 1);
    await sweepOnce(blobs, async function* () {
      yield randomBytes(32);
      await blobs[method](method === 'put' ? content : infohash);
    });
    shiftClock(10_000 * HOUR_MS);
    await sweepOnce(blobs, naming());
    expect(files()).toEqual([toHex(infohash), `${toHex(infohash)}.pieces`, 'incoming']);
  },
);

test('never says that it has a blob which is being deleted', async () => {
  const { blobs, infohash } = await restarted();
  const discarded = blobs.discard({ name: toHex(infohash), infohash });
  expect([await blobs.has(infohash), await discarded]).toEqual([false, 9000]);
});

test('spares a new blob although the clock has been put back', async () => {
  // The store was opened an hour ahead of the clock that gives files their times.
  const { node, blobs } = await restarted();
  const infohash = await blobs.put(randomBytes(9));
  await sweepOnce(blobs, naming());
  expect(existsSync(fileOf(node, infohash))).toBe(true);
});

test('deletes a partial download only once it is stale, unnamed and not under way', async () => {
  const { node, blobs } = await restarted();
  function partial(ageMs: number) {
    const infohash = randomBytes(32);
    const path = PartialFile.pathFor(fileOf(node, infohash), infohash);
    writeFileSync(path, 'x');
    utimesSync(path, new Date(), new Date(Date.now() - ageMs));
    return { infohash, path };
  }
  const old = STALE_PARTIAL_MS + HOUR_MS;
  const [stale, fresh, named, resumed] = [partial(old), partial(HOUR_MS), partial(old), partial(old)];
  const asked = Promise.withResolvers<void>();
  blobs.fetchWith(() => (asked.resolve(), new Promise(() => undefined)));
  void blobs.hold(resumed.infohash);
  await asked.promise;
  await sweepOnce(blobs, naming(named.infohash));
  expect([stale, fresh, named, resumed].map(({ path }) => existsSync(path))).toEqual([
    false,
    true,
    true,
    true,
  ]);
});

test('deletes nothing while the names cannot be read, then sweeps again and counts what it deleted', async () => {
  const { node, blobs, infohash } = await restarted();
  const wasThere: boolean[] = [];
  async function* named() {
    yield* naming()();
    if (wasThere.push(existsSync(fileOf(node, infohash))) === 1) throw new Error('unreadable');
  }
  collectBlobs(node, blobs, named, { firstAfterMs: 0, everyMs: 1 });
  await expect.poll(() => metric(node, 'blob_collected_bytes_total')).toBe(9000);
  expect(wasThere.slice(0, 2)).toEqual([true, true]);
});
