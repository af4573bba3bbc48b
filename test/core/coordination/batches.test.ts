import { expect, it } from 'vitest';
import { Batches } from '../../../core/coordination/batches.ts';
import { systemClock } from '../../../core/node/clock.ts';
import type { PeerHandler, Peers } from '../../../core/node/peers.ts';
import { coded } from '../protocol/coded.ts';

/** Calls a peer that knows one roster more. `learns` is how many the caller has after asking for them. */
function callAhead(learns: number) {
  let handler: PeerHandler;
  const peers = {
    serve: (_, served) => void (handler = served),
    call: (_to, _method, request) => handler('caller', request),
  } as Peers;
  const callee = new Batches(peers, systemClock, { count: () => 2, catchUp: async () => undefined });
  callee.serve('claim', async (_, request) => request);
  let known = 1;
  const caller = new Batches(peers, systemClock, {
    count: () => known,
    catchUp: async () => void (known = learns),
  });
  return caller.call({ to: 'callee', method: 'claim', deadlineMs: 1000, isAlone: false }, Uint8Array.of(7));
}

it('passes on an answer only once it has the roster under which that was given', async () => {
  expect([...(await callAhead(2))]).toEqual([7]);
  await expect(callAhead(1)).rejects.toEqual(coded('PEER_UNREACHABLE', 'later roster'));
});
