import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { download, type DownloadOptions, type Peer } from '../../../core/blobs/download.ts';
import { encodeInfo, MAX_BLOB_BYTES } from '../../../core/blobs/infohash.ts';
import { PIECE_BYTES, sha256 } from '../../../core/blobs/merkle.ts';
import { PartialFile } from '../../../core/blobs/partial-file.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { frame, handshake, listening, randomObject, seeding } from './swarm.ts';

function fetchFrom(peers: Peer[], infohash: Uint8Array, options: Partial<DownloadOptions> = {}) {
  const path = options.path ?? join(scratch(), 'got');
  return {
    path,
    done: download({ infohash, path, peers: () => [...peers], deadlineMs: 90_000, ...options }),
  };
}

const holds = (path: string, content: Buffer) => readFileSync(path).equals(content);

test.each([1, 16_384, 16_385, PIECE_BYTES, PIECE_BYTES + 1, 3 * PIECE_BYTES, 5_000_000])(
  'fetches %i bytes from the infohash alone',
  async (size) => {
    const { content, layout } = randomObject(size);
    const { path, done } = fetchFrom([await seeding('a', layout, content)], layout.infohash);
    expect(await done).toEqual({ size, received: { a: size }, liars: [] });
    expect(holds(path, content)).toBe(true);
    expect(readdirSync(dirname(path))).toEqual(['got']);
  },
);

test('takes pieces from several peers at once', async () => {
  const { content, layout } = randomObject(40 * PIECE_BYTES);
  // None sends a byte until all have been asked.
  const asked = new Set<string>();
  const all = Promise.withResolvers<void>();
  const peers = await Promise.all(
    ['a', 'b', 'c'].map((name) =>
      seeding(name, layout, content, () => (asked.add(name).size === 3 && all.resolve(), all.promise)),
    ),
  );
  const { path, done } = fetchFrom(peers, layout.infohash);
  const { received } = await done;
  expect(Object.keys(received).sort()).toEqual(['a', 'b', 'c']);
  expect(received.a! + received.b! + received.c!).toBe(content.length);
  expect(holds(path, content)).toBe(true);
});

test.each([
  [
    'a piece',
    (object: ReturnType<typeof randomObject>) => ({
      ...object,
      content: Buffer.from(object.content).fill(0, 9, 99),
    }),
  ],
  [
    'the hashes',
    ({ content, layout }: ReturnType<typeof randomObject>) => ({
      content,
      layout: { ...layout, pieceHashes: layout.pieceHashes.toReversed() },
    }),
  ],
  [
    'the metadata',
    ({ content, layout }: ReturnType<typeof randomObject>) => ({
      content,
      layout: { ...layout, size: layout.size - 1 },
    }),
  ],
  ['the torrent', () => randomObject(99)],
])('drops for good a peer that lies about %s, and finishes from another', async (_what, falsify) => {
  const object = randomObject(4 * PIECE_BYTES);
  const lie = falsify(object);
  const liar = await seeding('liar', lie.layout, lie.content);
  const honest = await seeding('honest', object.layout, object.content);
  const peers = () => (liar.reasons.length > 0 ? [liar, honest] : [liar]);
  const { path, done } = fetchFrom([], object.layout.infohash, { peers });
  expect((await done).liars).toEqual(['liar']);
  expect(liar.dialled).toBe(1);
  expect(holds(path, object.content)).toBe(true);
});

test('takes back the pieces of a peer that stalls', async () => {
  const { content, layout } = randomObject(12 * PIECE_BYTES);
  const wasAsked = Promise.withResolvers<void>();
  const end = Promise.withResolvers<void>();
  const stuck = await seeding('stuck', layout, content, () => (wasAsked.resolve(), end.promise));
  const sound = await seeding('sound', layout, content, () => wasAsked.promise);
  const { path, done } = fetchFrom([stuck, sound], layout.infohash, { deadlineMs: 9000 });
  expect((await done.finally(end.resolve)).received).toEqual({ sound: content.length });
  expect(holds(path, content)).toBe(true);
});

test('resumes from the pieces on disk that verify', async () => {
  const { content, layout } = randomObject(6 * PIECE_BYTES + 5);
  const path = join(scratch(), 'got');
  const left = Buffer.from(content.subarray(0, 4.5 * PIECE_BYTES)).fill(0, PIECE_BYTES, PIECE_BYTES + 9);
  writeFileSync(PartialFile.pathFor(path, layout.infohash), left);
  const { done } = fetchFrom([await seeding('a', layout, content)], layout.infohash, { path });
  expect((await done).received).toEqual({ a: 3 * PIECE_BYTES + 5 });
  expect(holds(path, content)).toBe(true);
});

test('dials again a peer that hung up', async () => {
  const { content, layout } = randomObject(20 * PIECE_BYTES);
  const flaky = await seeding('a', layout, content, (index) => {
    if (index === 15 && flaky.dialled === 1) throw new Error('gone');
  });
  const { path, done } = fetchFrom([flaky], layout.infohash);
  expect(await done).toMatchObject({ received: { a: content.length }, liars: [] });
  expect([flaky.dialled, holds(path, content)]).toEqual([2, true]);
});

test('gives up on a blob that nobody has, and writes nothing', async () => {
  const { path, done } = fetchFrom([], randomObject(1).layout.infohash, { deadlineMs: 50 });
  await expect(done).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'No peer was found'));
  expect(readdirSync(dirname(path))).toEqual([]);
});

test('says so when the file cannot be written', async () => {
  const { content, layout } = randomObject(9);
  const { done } = fetchFrom([await seeding('a', layout, content)], layout.infohash, {
    path: join(scratch(), 'no/such/folder'),
  });
  await expect(done).rejects.toThrow(coded('FILE_UNWRITABLE'));
});

test.each([
  [
    'more pieces than the limit',
    encodeInfo({ size: MAX_BLOB_BYTES + 1, root: new Uint8Array(32) }),
    'LIMIT_EXCEEDED',
  ],
  ['another kind of torrent', Buffer.from('d4:name5:othere'), 'FORMAT_UNSUPPORTED'],
] as const)('refuses metadata that describes %s', async (_what, info, code) => {
  const infohash = sha256(info);
  const peer = await listening('a', (socket) => {
    socket
      .resume()
      .write(
        Buffer.concat([
          handshake(infohash),
          frame(20, `\0d1:md11:ut_metadatai3ee13:metadata_sizei${info.length}ee`),
          frame(20, '\x01d8:msg_typei1e5:piecei0ee', info),
        ]),
      );
  });
  const { path, done } = fetchFrom([peer], infohash);
  await expect(done).rejects.toThrow(coded(code));
  expect(existsSync(PartialFile.pathFor(path, infohash))).toBe(false);
});

test('never asks for metadata that is over the limit', async () => {
  const { content, layout } = randomObject(9);
  let heard = '';
  let isDropped = false;
  const boaster = await listening('boaster', (socket) => {
    socket.on('data', (data) => (heard += data.toString('latin1'))).on('close', () => (isDropped = true));
    socket.write(
      Buffer.concat([
        handshake(layout.infohash),
        frame(20, '\0d1:md11:ut_metadatai3ee13:metadata_sizei4000000000ee'),
      ]),
    );
  });
  const honest = await seeding('honest', layout, content);
  const { done } = fetchFrom([], layout.infohash, { peers: () => [isDropped ? honest : boaster] });
  expect((await done).liars).toEqual(['boaster']);
  expect(heard).not.toContain('msg_type');
});
