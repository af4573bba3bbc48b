import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { sharing } from '../../../core/blobs/config.ts';
import { BLOB_TUNNEL, DOWNLOADS, MAX_UPLOADS_PER_MEMBER } from '../../../core/blobs/exchange.ts';
import { infohashOf } from '../../../core/blobs/infohash.ts';
import { PIECE_BYTES } from '../../../core/blobs/merkle.ts';
import { PartialFile } from '../../../core/blobs/partial-file.ts';
import { startSeeding } from '../../../core/blobs/seeder.ts';
import { SharedBlobs } from '../../../core/blobs/shared-blobs.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { spyOnFiles } from '../journal/disk.ts';
import { coded } from '../protocol/coded.ts';
import { fileOf, metric, TestCircle } from './circle.ts';
import { dial, handshake } from './swarm.ts';

const never = new Promise(() => undefined);
const same = (a: Uint8Array, b: Uint8Array) => Buffer.compare(a, b) === 0;

/** `a` and `b` have the blob, and `c` wants it. */
async function threeMembers(size: number) {
  const circle = new TestCircle();
  const [a, b, c] = [await circle.join('a'), await circle.join('b'), await circle.join('c')];
  const content = randomBytes(size);
  const [infohash] = await Promise.all([a.blobs.put(content), b.blobs.put(content)]);
  return { circle, a, b, c, content, infohash };
}

test.each([1, 16_385, PIECE_BYTES, PIECE_BYTES + 1, 8 * PIECE_BYTES])(
  'fetches %i bytes from the member that named them, and asks no other',
  async (size) => {
    const { circle, c, content, infohash } = await threeMembers(size);
    vi.useFakeTimers({ toFake: ['setTimeout'] });
    expect(await c.blobs.has(infohash)).toBe(false);
    await c.blobs.hold(infohash, 'b').finally(() => vi.useRealTimers());
    expect(await c.blobs.has(infohash)).toBe(true);
    expect(same(readFileSync(fileOf(c.node, infohash)), content)).toBe(true);
    expect(circle.asked).toEqual(['b']);
  },
);

test('a small blob takes one round trip and two syncs, and none once it is held', async () => {
  const { circle, c, infohash } = await threeMembers(100_000);
  // Nothing gets through after the handshake.
  circle.onWrite = (from, bytes) => from === 'c' && bytes[0] !== 0x13 && never;
  const syncs = await spyOnFiles('sync');
  await c.blobs.hold(infohash, 'a');
  await c.blobs.hold(infohash, 'a');
  expect(syncs).toHaveBeenCalledTimes(2);
});

test('concurrent calls share one download', async () => {
  const { c, infohash } = await threeMembers(9000);
  await Promise.all([c.blobs.hold(infohash, 'a'), c.blobs.hold(infohash, 'b'), c.blobs.get(infohash)]);
  expect(await metric(c.node, 'circle_blob_received_bytes_total')).toBe(9000);
});

test('takes a large blob from several members at once', async () => {
  const { circle, c, content, infohash } = await threeMembers(40 * PIECE_BYTES);
  // Neither sends a piece until both do.
  const sending = new Set<string>();
  const both = Promise.withResolvers<void>();
  circle.onWrite = (from, bytes) =>
    bytes.length > 16_384 && (sending.add(from).size === 2 && both.resolve(), both.promise);
  await c.blobs.hold(infohash, 'a');
  expect(same(await c.blobs.get(infohash), content)).toBe(true);
});

test.each<[string, (members: Awaited<ReturnType<typeof threeMembers>>) => unknown]>([
  ['does not have it', ({ a, infohash }) => rmSync(fileOf(a.node, infohash))],
  ['is silent', ({ circle }) => (circle.onWrite = (from) => from === 'a' && never)],
  ['is not connected', ({ circle }) => circle.handlers.delete('a')],
  ['is shutting down', ({ a }) => a.node.close()],
])('turns to the others when the first member %s', async (_what, spoil) => {
  const members = await threeMembers(9000);
  await spoil(members);
  await members.c.blobs.hold(members.infohash, 'a');
  expect(members.circle.asked.at(-1)).toBe('b');
});

test.each([9000, 3 * PIECE_BYTES])('drops a member that lies about a blob of %i bytes', async (size) => {
  const { a, c, content, infohash } = await threeMembers(size);
  writeFileSync(fileOf(a.node, infohash), randomBytes(size));
  await c.blobs.hold(infohash, 'a');
  expect(same(readFileSync(fileOf(c.node, infohash)), content)).toBe(true);
  expect(await metric(c.node, 'circle_blob_lies_total')).toBe(1);
});

test('gives up at once when every member says no, and tries afresh later', async () => {
  const { a, b, c } = await threeMembers(1);
  const content = randomBytes(9000);
  const infohash = infohashOf(content);
  await Promise.all(
    [b, c].map(({ blobs }) =>
      expect(blobs.hold(infohash, 'a')).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'a: it does not have it')),
    ),
  );
  await a.blobs.put(content);
  expect(await c.blobs.get(infohash)).toEqual(content);
  expect(await metric(c.node, 'circle_blob_failures_total')).toBe(1);
});

test('gives up at once when no member is connected', async () => {
  const { blobs } = await new TestCircle().join('a');
  await expect(blobs.get(randomBytes(32))).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'No peer was found'));
});

test('sends nothing to a peer that is not a member, which gives up at its deadline', async () => {
  const { circle, infohash } = await threeMembers(9000);
  const stranger = await circle.join('stranger', { deadlineMs: 200 });
  circle.roster.delete('stranger');
  const speakers = new Set<string>();
  circle.onWrite = (from) => speakers.add(from);
  await expect(stranger.blobs.hold(infohash, 'a')).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'within 0.2 s'));
  expect([...speakers]).toEqual(['stranger']);
});

test('the public seeder does not serve the store', async () => {
  const { a, infohash } = await threeMembers(9000);
  const settings = sharing.parse({ blobs: { port: 0 } });
  const socket = await dial((await startSeeding(a.node, await SharedBlobs.open(a.node), settings))!.port);
  const asMember = Buffer.concat([Buffer.from('-FH0001-'), infohash.subarray(20)]);
  socket.resume().write(Buffer.concat([handshake(infohash).subarray(0, 48), asMember]));
  await once(socket, 'close');
  expect(socket.bytesRead).toBe(0);
});

test('mends a damaged blob by fetching only its bad piece', async () => {
  const { a, content, infohash } = await threeMembers(4 * PIECE_BYTES);
  writeFileSync(fileOf(a.node, infohash), Buffer.from(content).fill(0, 9, 99));
  expect(same(await a.blobs.get(infohash), content)).toBe(true);
  expect(await metric(a.node, 'circle_blob_received_bytes_total')).toBe(PIECE_BYTES);
});

test('no longer vouches for a blob that it found damaged and could not mend', async () => {
  const { c } = await threeMembers(1);
  const infohash = await c.blobs.put(randomBytes(9000));
  writeFileSync(fileOf(c.node, infohash), 'rot');
  await expect(c.blobs.get(infohash)).rejects.toThrow(coded('BLOB_UNAVAILABLE'));
  expect(await c.blobs.has(infohash)).toBe(false);
});

test('stops a download at shutdown, and resumes it after a restart', async () => {
  const { circle, c, content, infohash } = await threeMembers(8 * PIECE_BYTES);
  circle.roster.delete('b');
  let passed = 0;
  circle.onWrite = (_from, bytes) => (passed += bytes.length) > 4 * PIECE_BYTES && never;
  const stopped = expect(c.blobs.hold(infohash, 'a')).rejects.toThrow(coded('SHUTTING_DOWN'));
  await expect.poll(() => metric(c.node, 'circle_blob_received_bytes_total')).toBeGreaterThan(0);
  await Promise.all([c.node.close(), stopped]);
  const before = await metric(c.node, 'circle_blob_received_bytes_total');

  circle.onWrite = () => undefined;
  const again = await circle.join('c', { path: c.node.data.path });
  expect(same(await again.blobs.get(infohash), content)).toBe(true);
  expect(await metric(again.node, 'circle_blob_received_bytes_total')).toBe(content.length - before);
});

test('serves what it fetched without hashing it again, and rebuilds piece hashes that are wrong', async () => {
  const { circle, c, infohash } = await threeMembers(3 * PIECE_BYTES);
  await c.blobs.hold(infohash, 'a');
  const pieces = `${fileOf(c.node, infohash)}.pieces`;
  const [hashes, { mtimeMs }] = [readFileSync(pieces), statSync(pieces)];
  let { node } = c;
  async function restartAndServe() {
    await node.close();
    ({ node } = await circle.join('c', { path: node.data.path }));
    await (await circle.join('d', { members: () => ['c'] })).blobs.hold(infohash);
  }
  await restartAndServe();
  expect(statSync(pieces).mtimeMs).toBe(mtimeMs);
  writeFileSync(pieces, hashes.subarray(7));
  await restartAndServe();
  expect(readFileSync(pieces)).toEqual(hashes);
});

test('fetches a thousand blobs that are wanted at once, a few at a time', async () => {
  const circle = new TestCircle();
  const [a, b] = [await circle.join('a'), await circle.join('b')];
  const infohashes = Array.from({ length: 1000 }, () => {
    const content = randomBytes(5000);
    writeFileSync(fileOf(a.node, infohashOf(content)), content);
    return infohashOf(content);
  });
  await Promise.all(infohashes.map((infohash) => b.blobs.hold(infohash, 'a')));
  expect(infohashes.every((infohash) => existsSync(fileOf(b.node, infohash)))).toBe(true);
  expect(circle.mostOpen).toBeLessThanOrEqual(DOWNLOADS.atOnce);
});

test('hangs up on a member that has too many tunnels open, and still serves the others', async () => {
  const { circle, c, infohash } = await threeMembers(9000);
  const open = () => circle.tunnelsOf('b').open('a', BLOB_TUNNEL);
  const allowed = Array.from({ length: MAX_UPLOADS_PER_MEMBER }, open);
  await once(open(), 'close');
  circle.handlers.delete('b');
  await c.blobs.hold(infohash, 'a');
  expect(allowed.filter(({ destroyed }) => destroyed)).toEqual([]);
});

test('says that the disk is full, keeps nothing, and succeeds once there is room', async () => {
  const { c, infohash } = await threeMembers(9000);
  (await spyOnFiles('sync')).mockRejectedValueOnce(Object.assign(new Error('full'), { code: 'ENOSPC' }));
  await expect(c.blobs.hold(infohash, 'a')).rejects.toThrow(coded('DISK_FULL'));
  expect(readdirSync(join(c.node.data.path, 'blobs'))).toEqual(['incoming']);
  await c.blobs.hold(infohash, 'a');
});

test("leaves the disk's reserve to small blobs", async () => {
  const { a, c, infohash } = await threeMembers(3 * PIECE_BYTES);
  vi.spyOn(c.node.health, 'problem', 'get').mockReturnValue(new FreeholdError('DISK_FULL', 'It is short.'));
  await expect(c.blobs.hold(infohash, 'a')).rejects.toThrow(coded('DISK_FULL'));
  expect(statSync(PartialFile.pathFor(fileOf(c.node, infohash), infohash)).size).toBe(0);
  await c.blobs.hold(await a.blobs.put(randomBytes(9000)), 'a');
});
