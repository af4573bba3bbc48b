import { once } from 'node:events';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PIECE_BYTES } from '../../../../core/blobs/merkle.ts';
import { MAX_FRAME_BYTES } from '../../../../core/blobs/wire/peer-wire.ts';
import { Source } from '../../../../core/blobs/wire/source.ts';
import { MAX_QUEUED_REQUESTS } from '../../../../core/blobs/wire/upload.ts';
import { frame, handshake, randomObject, seeding } from '../swarm.ts';

const { content, layout } = randomObject(2 * PIECE_BYTES + 9);
const REQUEST = 6;

/** Connects, waits to be unchoked, and sends `bytes`. */
async function say(peer: Awaited<ReturnType<typeof seeding>>, bytes: Uint8Array) {
  const socket = await peer.connect();
  let heard = Buffer.alloc(0);
  socket
    .on('data', (data: Buffer) => (heard = Buffer.concat([heard, data])))
    .write(handshake(layout.infohash));
  while (!heard.includes(frame(1))) await once(socket, 'data');
  socket.write(bytes);
  return socket;
}

test.each([
  [
    'the head of a frame over the limit',
    frame(7, Buffer.alloc(MAX_FRAME_BYTES)).subarray(0, 4),
    'over the limit',
  ],
  ['bencoding with a negative length', frame(20, '\0d-4:xe'), 'malformed bencoding'],
  ['bencoding nested deeply', frame(20, `\0${'l'.repeat(9999)}${'e'.repeat(9999)}`), 'malformed bencoding'],
  ['metadata without a type', frame(20, '\x01de'), 'malformed metadata'],
  ['a request past the last piece', frame(REQUEST, 3, 0, 16_384), 'does not exist'],
  ['a request for a huge block', frame(REQUEST, 0, 0, 2 ** 30), 'does not exist'],
  ['a request past the end of a piece', frame(REQUEST, 0, PIECE_BYTES - 1, 2), 'does not exist'],
  ['a claim to the four billionth piece', frame(4, 2 ** 32 - 1), 'a piece over the limit'],
])('drops a peer that sends %s', async (_what, bytes, reason) => {
  const peer = await seeding('a', layout, content);
  await say(peer, bytes);
  await expect.poll(() => peer.reasons[0]).toContain(reason);
});

test('drops a peer that asks for more than it takes', async () => {
  const end = Promise.withResolvers<void>();
  const peer = await seeding('a', layout, content, () => end.promise);
  const socket = await say(
    peer,
    Buffer.concat(
      Array.from({ length: MAX_QUEUED_REQUESTS + 1 }, (_, offset) => frame(REQUEST, 0, offset, 1)),
    ),
  );
  await new Promise((resolve) => socket.on('close', resolve));
  end.resolve();
  await expect.poll(() => peer.reasons[0]).toContain('requests waiting');
});

test('drops what does not speak BitTorrent', async () => {
  const peer = await seeding('a', layout, content);
  (await peer.connect()).write('GET / HTTP/1.1\r\n'.repeat(9));
  await expect.poll(() => peer.reasons[0]).toContain('does not speak BitTorrent');
});

test('outlives any frames, and goes on serving', async () => {
  const peer = await seeding('a', layout, content);
  const part = fc.oneof(
    fc.nat(3),
    fc.nat(2 ** 32 - 1),
    fc.uint8Array({ maxLength: 60 }),
    fc.constantFrom(
      layout.root,
      '\0d1:mi1ee',
      '\0le',
      '\0d1:md11:ut_metadatali1eeee',
      '\x01d8:msg_typei0e5:piecei0ee',
    ),
  );
  const frames = fc.array(fc.tuple(fc.nat(24), fc.array(part, { maxLength: 5 })), {
    minLength: 1,
    maxLength: 4,
  });
  for (const sample of fc.sample(frames, { seed: 52, numRuns: 400 })) {
    const socket = await say(peer, Buffer.concat(sample.map(([id, parts]) => frame(id, ...parts))));
    await new Promise((resolve) => socket.end().on('close', resolve));
  }
  const source = new Source(await peer.connect(), layout.infohash, 60_000);
  expect(await source.layout()).toMatchObject({ size: content.length });
  source.close(new Error('done'));
});
