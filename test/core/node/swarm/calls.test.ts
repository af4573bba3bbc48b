import { randomBytes } from 'node:crypto';
import { expect, it } from 'vitest';
import { FreeholdError } from '../../../../core/node/errors.ts';
import { MAX_PEER_MESSAGE_BYTES } from '../../../../core/node/peers.ts';
import { MAX_CALLS_IN_FLIGHT } from '../../../../core/node/swarm/calls.ts';
import { CHUNK_BYTES } from '../../../../core/node/swarm/frames.ts';
import { NO_BYTES, sameBytes, toUtf8 } from '../../../../core/protocol/bytes.ts';
import { DEADLINE_MS, dropsOf, pair } from './members.ts';

const UNREACHABLE = { code: 'PEER_UNREACHABLE' };
const never = () => new Promise<Uint8Array>(() => undefined);

it('carries messages of every size up to the limit, in the order of the calls', async () => {
  const { a, b } = await pair();
  const sizes = [MAX_PEER_MESSAGE_BYTES, 0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 2 * CHUNK_BYTES, 7];
  const arrived: [string, number][] = [];
  b.swarm.serve('note', async (from, request) => (arrived.push([from, request.length]), request));
  const echoes = async (request: Uint8Array) =>
    sameBytes(await a.swarm.call(b.id, 'note', request, DEADLINE_MS), request);
  expect(await Promise.all(sizes.map((size) => echoes(randomBytes(size))))).not.toContain(false);
  expect(arrived).toEqual(sizes.map((size) => [a.id, size]));
  expect([await dropsOf(a.node), await dropsOf(b.node)]).toEqual([{}, {}]);
});

it('lets a short answer overtake a long one', async () => {
  const { a, b } = await pair();
  b.swarm.serve('long', async () => new Uint8Array(8 * 1024 * 1024));
  const calls = ['long', 'echo'].map((method) =>
    a.swarm.call(b.id, method, NO_BYTES, DEADLINE_MS).then(() => method),
  );
  expect(await Promise.race(calls)).toBe('echo');
  await Promise.all(calls);
});

it.each(['a peer', 'itself'])('gives the same answers and errors when it calls %s', async (whom) => {
  const { a, b } = await pair();
  const callee = whom === 'itself' ? a : b;
  const call = (method: string, request = NO_BYTES, deadlineMs = DEADLINE_MS) =>
    a.swarm.call(callee.id, method, request, deadlineMs);
  const refusal = new FreeholdError('NOT_LEADER', 'Ask another.', { details: { epoch: 3 } });
  const tooLong = new Uint8Array(MAX_PEER_MESSAGE_BYTES + 1);
  callee.swarm.serve('refuse', () => Promise.reject(refusal));
  callee.swarm.serve('break', () => {
    throw new TypeError('Broken.');
  });
  callee.swarm.serve('overflow', async () => tooLong);
  callee.swarm.serve('hang', never);

  expect(await call('echo', toUtf8('hi'))).toEqual(toUtf8('hi'));
  await expect(call('refuse')).rejects.toMatchObject(refusal.toBody());
  await expect(call('break')).rejects.toMatchObject({ code: 'INTERNAL', message: 'Broken.' });
  await expect(call('overflow')).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  await expect(call('echo', tooLong)).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  await expect(call('unknown')).rejects.toMatchObject(UNREACHABLE);
  await expect(call('hang', NO_BYTES, 10)).rejects.toMatchObject(UNREACHABLE);
});

it('keeps the code of an error that is too long for a frame', async () => {
  const { a, b } = await pair();
  b.swarm.serve('rant', () => Promise.reject(new FreeholdError('CONFLICT', '\u0001'.repeat(100_000))));
  await expect(a.swarm.call(b.id, 'rant', NO_BYTES, DEADLINE_MS)).rejects.toMatchObject({ code: 'CONFLICT' });
});

it('fails the calls to a peer that leaves, and those made afterwards', async () => {
  const { a, b } = await pair();
  b.swarm.serve('hang', never);
  const waiting = a.swarm.call(b.id, 'hang', NO_BYTES, 2 ** 30).catch((error: unknown) => error);
  await b.node.close();
  expect(await waiting).toMatchObject(UNREACHABLE);
  await expect(a.swarm.call(b.id, 'echo', NO_BYTES, 2 ** 30)).rejects.toMatchObject(UNREACHABLE);
});

it('limits the calls in flight on both sides', async () => {
  const { a, b } = await pair();
  let release = (): void => undefined;
  const released = new Promise<Uint8Array>((resolve) => (release = () => resolve(NO_BYTES)));
  b.swarm.serve('wait', () => released);
  const echo = () => a.swarm.call(b.id, 'echo', NO_BYTES, DEADLINE_MS);
  const expired = Array.from({ length: MAX_CALLS_IN_FLIGHT }, () => a.swarm.call(b.id, 'wait', NO_BYTES, 1));
  await expect(echo()).rejects.toThrow('too many calls waiting');
  await Promise.allSettled(expired);
  await expect(echo()).rejects.toThrow('serving too many calls');
  release();
  await expect.poll(() => echo()).toHaveLength(0);
  // The late answers are no fault of the peer.
  expect(await dropsOf(a.node)).toEqual({});
});

it('limits the bytes that wait to be sent', async () => {
  const { a, b } = await pair();
  const request = new Uint8Array(MAX_PEER_MESSAGE_BYTES);
  const calls = Array.from({ length: 5 }, () => a.swarm.call(b.id, 'unknown', request, DEADLINE_MS));
  void Promise.allSettled(calls);
  await expect(calls[4]).rejects.toThrow('too many calls waiting');
});
