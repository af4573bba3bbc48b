import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { BlobStore } from '../../../core/blobs/blob-store.ts';
import { exchangeBlobs } from '../../../core/blobs/exchange.ts';
import { dropsOf, member, meshed, testCircle } from '../node/swarm/members.ts';
import { coded } from '../protocol/coded.ts';
import { metric } from './circle.ts';

async function threeMembers() {
  const { shared } = await testCircle();
  async function join() {
    const joined = await member(shared);
    const { node, swarm } = joined;
    const blobs = await BlobStore.open(node);
    exchangeBlobs(node, blobs, {
      tunnels: swarm,
      members: () => swarm.connected(),
      isMember: () => true,
      deadlineMs: 90_000,
    });
    return { ...joined, blobs };
  }
  const [a, b, c] = [await join(), await join(), await join()];
  await meshed(a, b, c);
  return { a, b, c };
}

test('50 MB reach a member, and from there a third after the first has gone', async () => {
  const { a, b, c } = await threeMembers();
  const content = randomBytes(50e6);
  const infohash = await a.blobs.put(content);
  await b.blobs.hold(infohash, a.id);
  await a.node.close();
  expect(content.equals(await c.blobs.get(infohash))).toBe(true);
  expect(await metric(c.node, 'circle_blob_received_bytes_total')).toBe(content.length);
});

test('two members fetch many small blobs from each other at once', async () => {
  const { a, b } = await threeMembers();
  async function move(from: typeof a, to: typeof a) {
    const infohashes = await Promise.all(
      Array.from({ length: 100 }, () => from.blobs.put(randomBytes(20_000))),
    );
    await Promise.all(infohashes.map((infohash) => to.blobs.hold(infohash, from.id)));
    return dropsOf(to.node);
  }
  expect(await Promise.all([move(a, b), move(b, a)])).toEqual([{}, {}]);
});

test('a blob that no member has is unavailable at once', async () => {
  const { a } = await threeMembers();
  await expect(a.blobs.hold(randomBytes(32))).rejects.toThrow(
    coded('BLOB_UNAVAILABLE', 'it does not have it'),
  );
});
