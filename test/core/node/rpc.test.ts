import { once } from 'node:events';
import { expect, it, vi } from 'vitest';
import { FreeholdError } from '../../../core/node/errors.ts';
import { type Frame, type Handler, MAX_CALLS_IN_FLIGHT, RpcPeer } from '../../../core/node/rpc.ts';
import { coded } from '../protocol/coded.ts';
import { gate } from './gate.ts';

function pair(handler: Handler) {
  const toward = (peer: () => RpcPeer) => (frame: Frame) => {
    const copy = structuredClone(frame);
    queueMicrotask(() => peer().receive(copy));
  };
  const caller: RpcPeer = new RpcPeer(
    toward(() => callee),
    handler,
  );
  const callee: RpcPeer = new RpcPeer(
    toward(() => caller),
    handler,
  );
  return { caller, callee };
}

const untilAborted: Handler = async (_method, _params, signal) => {
  if (!signal().aborted) await once(signal(), 'abort');
  return 'stopped';
};
const callOf = (id: number) => ({ kind: 'call', id, method: 'm', params: null });

it('matches answers to calls in any order, in both directions', async () => {
  const slow = gate();
  const { caller, callee } = pair(async (method, params) =>
    method === 'slow' ? slow.pass().then(() => params) : params,
  );
  const first = caller.call('slow', 1);
  expect([await caller.call('fast', 2), await callee.call('fast', undefined)]).toEqual([2, undefined]);
  slow.open();
  expect(await first).toBe(1);
});

it('carries a coded error whole, and any other as INTERNAL', async () => {
  const details = { runId: 'r' };
  const { caller } = pair((method) =>
    Promise.reject(method === 'ours' ? new FreeholdError('CONFLICT', 'No.', { details }) : 'odd'),
  );
  await expect(caller.call('ours', null)).rejects.toMatchObject({
    code: 'CONFLICT',
    message: 'No.',
    details,
  });
  await expect(caller.call('other', null)).rejects.toThrow(coded('INTERNAL', 'odd'));
});

it.each([null, 7, { code: 'FROM_THE_FUTURE', message: 'x' }, { code: 'constructor' }])(
  'reads the error %j as INTERNAL',
  async (error) => {
    const peer = new RpcPeer(vi.fn(), vi.fn());
    const call = peer.call('m', null);
    peer.receive({ kind: 'error', id: 1, error });
    await expect(call).rejects.toThrow(coded('INTERNAL'));
  },
);

it('answers with an error when a result cannot be sent', async () => {
  await expect(pair(async () => Symbol()).caller.call('m', null)).rejects.toThrow(coded('INTERNAL'));
});

it("passes on an abort, early or late, and still ends with the callee's answer", async () => {
  const { caller } = pair(untilAborted);
  const late = new AbortController();
  const calls = [caller.call('m', null, AbortSignal.abort()), caller.call('m', null, late.signal)];
  await calls[0];
  late.abort();
  expect(await Promise.all(calls)).toEqual(['stopped', 'stopped']);
});

it('fails its calls and aborts those that it serves when closed', async () => {
  const handler = vi.fn(untilAborted);
  const peer = new RpcPeer(vi.fn(), handler);
  const pending = peer.call('m', null);
  peer.receive(callOf(1));
  peer.close(new FreeholdError('SHUTTING_DOWN', 'Bye.'));
  for (const call of [pending, peer.call('m', null)])
    await expect(call).rejects.toThrow(coded('SHUTTING_DOWN'));
  expect(await handler.mock.results[0]!.value).toBe('stopped');
});

it.each([
  undefined,
  null,
  'call',
  {},
  { kind: 'call' },
  callOf(1.5),
  { ...callOf(1), method: 'm'.repeat(65) },
])('takes %j for no frame', (message) => {
  expect(new RpcPeer(vi.fn(), vi.fn()).receive(message)).toBe(false);
});

it('refuses a call under the id of one in flight', () => {
  const handler = vi.fn(untilAborted);
  const peer = new RpcPeer(vi.fn(), handler);
  expect([peer.receive(callOf(1)), peer.receive(callOf(1))]).toEqual([true, false]);
  expect(handler).toHaveBeenCalledOnce();
});

it('turns away calls beyond its limit', () => {
  const send = vi.fn();
  const never = new Promise(() => undefined);
  const peer = new RpcPeer(send, () => never);
  for (let id = 0; id <= MAX_CALLS_IN_FLIGHT; id++) peer.receive(callOf(id));
  expect(send.mock.calls).toEqual([
    [{ kind: 'error', id: MAX_CALLS_IN_FLIGHT, error: coded('EXECUTOR_BUSY') }],
  ]);
});
