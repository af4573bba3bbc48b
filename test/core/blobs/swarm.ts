import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import type { Peer } from '../../../core/blobs/download.ts';
import { type Layout, LayoutHasher } from '../../../core/blobs/infohash.ts';
import { Seed } from '../../../core/blobs/wire/seed.ts';
import { upload } from '../../../core/blobs/wire/upload.ts';
import { scratch } from '../../support/scratch.ts';

export function randomObject(size: number) {
  const content = randomBytes(size);
  return { content, layout: new LayoutHasher().update(content).finish() };
}

export async function dial(port: number) {
  const socket = connect(port, '127.0.0.1').on('error', () => undefined);
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return socket;
}

/** A peer on loopback that lasts as long as the test. */
export async function listening(name: string, serve: (socket: Socket) => unknown) {
  const server = createServer((socket) => void serve(socket.on('error', () => undefined)));
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const peer = {
    name,
    port,
    dialled: 0,
    connect() {
      peer.dialled++;
      return dial(port);
    },
  } satisfies Peer & object;
  return peer;
}

/** Serves `content` as the object of `layout`, whether or not it is. `beforePiece` may hold it up, or throw. */
export async function seeding(
  name: string,
  layout: Layout,
  content: Uint8Array,
  beforePiece: (index: number) => unknown = () => undefined,
) {
  const path = join(scratch({ object: content }), 'object');
  const reasons: string[] = [];
  async function find() {
    const seed = await Seed.open(path, layout);
    const read = seed.piece.bind(seed);
    return Object.assign(seed, { piece: async (index: number) => (await beforePiece(index), read(index)) });
  }
  const peer = await listening(name, async (socket) =>
    reasons.push((await upload(socket, find, () => undefined)).message),
  );
  return Object.assign(peer, { reasons });
}

export function frame(id: number, ...parts: (number | string | Uint8Array)[]) {
  const uint32 = (value: number) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');
  const body = Buffer.concat(
    parts.map((part) =>
      typeof part === 'number' ? uint32(part) : typeof part === 'string' ? Buffer.from(part, 'latin1') : part,
    ),
  );
  return Buffer.concat([uint32(body.length + 1), Buffer.of(id), body]);
}

/** With the bit that announces extensions. */
export const handshake = (infohash: Uint8Array) =>
  Buffer.concat([
    Buffer.from('\x13BitTorrent protocol\0\0\0\0\0\x10\0\0'),
    infohash.subarray(0, 20),
    randomBytes(20),
  ]);
