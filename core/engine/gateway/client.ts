// Takes a step's request to whichever gateway can answer it. Every try has the same key, so none can double the effect.
import { setTimeout as delay } from 'node:timers/promises';
import { type ErrorCode, FreeholdError } from '../../node/errors.ts';
import { PROXY_PREFIX } from '../../node/gateway-http.ts';
import type { Call, Results } from '../world/calls.ts';
import type { GatewayCall } from './contract.ts';
import { type Outgoing, outgoingOf } from './outgoing.ts';
import { Transport } from './transport.ts';

/** Covers the restart of a gateway or of a witness. After that, the step's own retries take over. */
const PATIENCE_MS = 30_000;
const FIRST_PAUSE_MS = 20;
const MAX_PAUSE_MS = 1000;
const MAX_STALE_NONCES = 3;

/** These pass, here or at another gateway. */
const PASSING: ErrorCode[] = [
  'GATEWAY_UNREACHABLE',
  'NO_QUORUM',
  'NOT_A_MEMBER',
  'RATE_LIMITED',
  'SHUTTING_DOWN',
  'SIGNATURE_STALE',
  'DISK_FULL',
  'STORAGE_FAILED',
];
/** Another gateway or another grant may do better, but waiting will not. The weightiest is first. */
const LOCAL: ErrorCode[] = [
  'OUTCOME_UNKNOWN',
  'UPSTREAM_UNREACHABLE',
  'GRANT_REVOKED',
  'GRANT_EXPIRED',
  'GRANT_INVALID',
  'UPSTREAM_UNKNOWN',
];

type Door = Results['gateway.find'][number] & { url: string };

export async function fetchThroughGateway(
  call: Call,
  { name, path, init, key }: GatewayCall,
): Promise<Response> {
  const signal = init.signal ?? undefined;
  const outgoing = await outgoingOf(path, init, key);
  const giveUpAtMs = performance.now() + PATIENCE_MS;
  for (let round = 0; ; round++) {
    signal?.throwIfAborted();
    const grants = await call('gateway.find', { name, method: outgoing.method, path: outgoing.path });
    const refusals: FreeholdError[] = [];
    for (const door of grants.flatMap((grant) => grant.urls.map((url) => ({ ...grant, url })))) {
      try {
        return await knock(call, door, outgoing, key, signal);
      } catch (error) {
        if (!(error instanceof FreeholdError) || ![...PASSING, ...LOCAL].includes(error.code)) throw error;
        refusals.push(error);
      }
    }
    // Even after a doubt: the gateway that is away may be back soon, with the answer that it stored.
    const passing = refusals.find(({ code }) => PASSING.includes(code));
    if (!passing || performance.now() > giveUpAtMs) {
      const weighed = LOCAL.flatMap((code) => refusals.filter((refusal) => refusal.code === code));
      throw (weighed[0]?.code === 'OUTCOME_UNKNOWN' ? weighed[0] : (passing ?? weighed[0])) as FreeholdError;
    }
    await pause(round, signal);
  }
}

/** Stays with a gateway that has the effect in flight, since no other will know its outcome. */
async function knock(
  call: Call,
  door: Door,
  outgoing: Outgoing,
  key: string,
  signal?: AbortSignal,
): Promise<Response> {
  const transport = Transport.to(door.url, door.ca);
  const { method, headers, contentDigest } = outgoing;
  const beganAtMs = performance.now();
  for (let waits = 0, staleNonces = 0; ;) {
    const { nonce, proxies, patienceMs } = await transport.card();
    const target = (proxies ? PROXY_PREFIX + door.upstream : '') + outgoing.path + outgoing.query;
    const signed = await call('gateway.sign', {
      grant: door.grant,
      method,
      target,
      headers,
      contentDigest,
      key,
      nonce,
    });
    try {
      return await transport.send(outgoing, { target, headers: signed, patienceMs }, signal);
    } catch (error) {
      const code = error instanceof FreeholdError && error.code;
      if (code === 'EFFECT_IN_FLIGHT' && performance.now() < beganAtMs + patienceMs)
        await pause(waits++, signal);
      else if (code !== 'SIGNATURE_STALE' || ++staleNonces > MAX_STALE_NONCES) throw error;
    }
  }
}

function pause(count: number, signal: AbortSignal | undefined): Promise<void> {
  const pauseMs = Math.min(FIRST_PAUSE_MS * 2 ** count, MAX_PAUSE_MS) * (0.5 + Math.random() / 2);
  return delay(pauseMs, undefined, { signal }).catch(() => signal?.throwIfAborted());
}
