// A hand-driven peer, against a member that the test has started.
import { randomBytes } from 'node:crypto';
import type { SecretStream } from 'hyperdht';
import { expect, it, onTestFinished } from 'vitest';
import { MAX_PEER_MESSAGE_BYTES } from '../../../../core/node/peers.ts';
import { proofOf } from '../../../../core/node/swarm/admission.ts';
import { openMemberDht } from '../../../../core/node/swarm/dht.ts';
import { CHUNK_BYTES, type Frame, frame, type FrameOf } from '../../../../core/node/swarm/frames.ts';
import { MAX_UNADMITTED } from '../../../../core/node/swarm/lobby.ts';
import { TUNNEL_WINDOW_BYTES } from '../../../../core/node/swarm/tunnel.ts';
import { NO_BYTES, toHex } from '../../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../../core/protocol/codec.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { dropsOf, LOOPBACK, member } from './members.ts';

const hello = (proof: Uint8Array): Frame => ({ type: 'hello', proof, incarnation: randomBytes(16) });
const echo = (id: number): Frame => ({ type: 'request', id, method: 'echo', size: 0, bytes: NO_BYTES });

async function visited(silenceMs = 2 ** 30) {
  const admissionKey = randomBytes(32);
  // The member has the lower key, so it is the one to welcome.
  const [low, high] = [0, 1]
    .map(() => keyPairFromSeed(randomBytes(32)))
    .sort((a, b) => Buffer.compare(a.publicKey, b.publicKey));
  const host = await member({ admissionKey, bootstrap: [], keyPair: low!, silenceMs });
  const dht = await openMemberDht(LOOPBACK, [], 0);
  onTestFinished(() => dht.destroy({ force: true }));

  async function visit() {
    const relayAddresses = [{ host: '127.0.0.1', port: host.swarm.port }];
    const socket: SecretStream = dht.connect(low!.publicKey, {
      keyPair: high!,
      relayAddresses,
      localConnection: false,
    });
    const frames: Frame[] = [];
    const closed = new Promise<void>((resolve) => socket.on('error', () => undefined).on('close', resolve));
    await new Promise<void>((resolve) =>
      socket.on('data', (message) => (frames.push(decode(frame, message)), resolve())),
    );
    const send = (...sent: Frame[]) => sent.forEach((each) => socket.write(encode(frame, each)));
    const hasSeen = (type: Frame['type']) => frames.some((each) => each.type === type);
    const prove = async () => {
      send(hello(proofOf(admissionKey, socket)));
      await expect.poll(() => hasSeen('welcome')).toBe(true);
    };
    return { socket, frames, closed, send, hasSeen, prove };
  }
  return { host, visit, admissionKey, visitor: toHex(high!.publicKey) };
}

it('turns away whoever has no proof for this connection and direction', async () => {
  const { host, visit, admissionKey } = await visited();
  const elsewhere = await visit();
  const attempts: ((visitor: Awaited<ReturnType<typeof visit>>) => Frame)[] = [
    ({ socket }) => hello(proofOf(randomBytes(32), socket)),
    ({ frames }) => hello((frames[0] as FrameOf<'hello'>).proof),
    () => hello(proofOf(admissionKey, elsewhere.socket)),
    () => ({ type: 'welcome' }),
    () => echo(0),
  ];
  const changes: string[] = [];
  host.swarm.onChange((peer) => changes.push(peer));
  for (const attempt of attempts) {
    const visitor = await visit();
    visitor.send(attempt(visitor));
    await visitor.closed;
    expect(visitor.frames.map(({ type }) => type)).toEqual(['hello']);
  }
  expect(changes).toEqual([]);
  expect(await dropsOf(host.node)).toEqual({ NOT_ADMITTED: attempts.length });
});

it('hangs up on a stranger that sends another format or too much', async () => {
  const { host, visit } = await visited();
  for (const message of [Uint8Array.of(2, 0), new Uint8Array(1024 * 1024)]) {
    const { socket, closed } = await visit();
    socket.write(message);
    await closed;
  }
  expect(await dropsOf(host.node)).toEqual({ FORMAT_UNSUPPORTED: 1, OVERSIZED: 1 });
});

it('hangs up on a stranger that says nothing', async () => {
  const { visit } = await visited(500);
  await (
    await visit()
  ).closed;
});

it('makes room among the unadmitted for a member', async () => {
  const { host, visit, visitor } = await visited();
  const oldest = await visit();
  await Promise.all(Array.from({ length: MAX_UNADMITTED - 1 }, visit));
  expect(oldest.socket.destroying).toBe(false);
  await (await visit()).prove();
  await oldest.closed;
  expect(host.swarm.connected()).toEqual([visitor]);
});

it('drops and counts bad frames from an admitted peer, and goes on serving it', async () => {
  const { host, visit } = await visited();
  host.swarm.accept('hold', () => undefined);
  const { socket, send, hasSeen, prove } = await visit();
  await prove();
  const chunk = new Uint8Array(CHUNK_BYTES);
  const times = (bytes: number, each: Frame) => Array<Frame>(bytes / CHUNK_BYTES).fill(each);

  for (const raw of [[1, 5], [1, 2, 0], [1, 99], [9]]) socket.write(Uint8Array.from(raw));
  socket.write(new Uint8Array(2 * CHUNK_BYTES));
  send(
    ...times(MAX_PEER_MESSAGE_BYTES, { type: 'part', of: 'request', bytes: chunk }),
    { type: 'request', id: 0, method: 'echo', size: MAX_PEER_MESSAGE_BYTES + 1, bytes: Uint8Array.of(1) },
    { type: 'refusal', id: 0, body: '{' },
    { type: 'answer', id: 0, size: 0, bytes: NO_BYTES },
    { type: 'welcome' },
    { type: 'data', tunnel: 8, bytes: chunk },
    { type: 'open', tunnel: 1, purpose: 'hold' },
    { type: 'open', tunnel: 0, purpose: 'hold' },
    ...times(TUNNEL_WINDOW_BYTES + 2 * CHUNK_BYTES, { type: 'data', tunnel: 0, bytes: chunk }),
    { type: 'open', tunnel: 2, purpose: 'hold' },
    { type: 'credit', tunnel: 2, grantedBytes: 1 },
    echo(1),
  );
  await expect.poll(() => hasSeen('answer') && hasSeen('cut')).toBe(true);
  expect(await dropsOf(host.node)).toEqual({
    ENCODING_INVALID: 4,
    VARIANT_UNKNOWN: 1,
    FORMAT_UNSUPPORTED: 1,
    OVERSIZED: 2,
    UNSOLICITED: 6,
  });
});
