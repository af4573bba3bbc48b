import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type Duplex, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { expect, it } from 'vitest';
import { MAX_TUNNELS } from '../../../../core/node/swarm/link.ts';
import { TUNNEL_WINDOW_BYTES } from '../../../../core/node/swarm/tunnel.ts';
import { NO_BYTES } from '../../../../core/protocol/bytes.ts';
import { DEADLINE_MS, dropsOf, pair } from './members.ts';

const hashOf = (bytes: Uint8Array) => createHash('sha256').update(bytes).digest('hex');
const errorOf = async (tunnel: Duplex) => (await once(tunnel, 'error'))[0];

it('carries bulk both ways, and answers calls meanwhile', async () => {
  const { a, b } = await pair();
  b.swarm.accept('mirror', (_from, tunnel) => void tunnel.pipe(tunnel));
  const sent = randomBytes(8 * TUNNEL_WINDOW_BYTES + 1);
  const tunnel = a.swarm.open(b.id, 'mirror');
  const mirrored = buffer(tunnel);
  tunnel.end(sent);
  await a.swarm.call(b.id, 'echo', NO_BYTES, DEADLINE_MS);
  expect(tunnel.writableFinished).toBe(false);
  expect(hashOf(await mirrored)).toBe(hashOf(sent));
  expect([await dropsOf(a.node), await dropsOf(b.node)]).toEqual([{}, {}]);
});

it('holds a writer back while its reader takes nothing', async () => {
  const { a, b } = await pair();
  const accepted = new Promise<Duplex>((resolve) => b.swarm.accept('sink', (_from, end) => resolve(end)));
  const pieces = Array.from({ length: 40 }, () => randomBytes(100_000));
  const written = pipeline(Readable.from(pieces), a.swarm.open(b.id, 'sink'));
  const reader = await accepted;
  await expect.poll(() => reader.readableLength).toBe(TUNNEL_WINDOW_BYTES);
  await a.swarm.call(b.id, 'echo', NO_BYTES, DEADLINE_MS);
  expect(reader.readableLength).toBe(TUNNEL_WINDOW_BYTES);
  const received: Buffer[] = [];
  await once(
    reader.on('data', (piece) => received.push(piece)),
    'end',
  );
  await written;
  expect(hashOf(Buffer.concat(received))).toBe(hashOf(Buffer.concat(pieces)));
});

it('destroys a tunnel that is refused, cut or left by its peer', async () => {
  const { a, b } = await pair();
  b.swarm.accept('cut', (_from, tunnel) => void tunnel.once('data', () => tunnel.destroy()));
  b.swarm.accept('hold', () => undefined);
  b.swarm.accept('throw', () => {
    throw new Error('Broken.');
  });
  const tunnels = ['unknown', 'cut', 'throw', 'hold'].map((purpose) => a.swarm.open(b.id, purpose));
  const errors = tunnels.map(errorOf);
  for (const tunnel of tunnels) tunnel.write('hello');
  await Promise.all(errors.slice(0, 3));
  await b.node.close();
  for (const error of await Promise.all(errors)) expect(error).toMatchObject({ code: 'PEER_UNREACHABLE' });
  expect(() => a.swarm.open(b.id, 'hold')).toThrow('is not connected');
});

it('limits the tunnels to one peer, and counts none that has ended', async () => {
  const { a, b } = await pair();
  b.swarm.accept('mirror', (_from, tunnel) => void tunnel.pipe(tunnel));
  const tunnels = Array.from({ length: MAX_TUNNELS }, () => a.swarm.open(b.id, 'mirror'));
  expect(() => a.swarm.open(b.id, 'mirror')).toThrow('too many tunnels');
  await Promise.all(tunnels.map((tunnel) => buffer(tunnel.end())));
  expect(String(await buffer(a.swarm.open(b.id, 'mirror').end('again')))).toBe('again');
});
