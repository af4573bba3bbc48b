import { AsyncLocalStorage } from 'node:async_hooks';
import { createHash, randomBytes } from 'node:crypto';
import { codeOf, FreeholdError, messageOf } from '../../node/errors.ts';
import { currentPass } from '../steps/registry.ts';
import type { Call } from '../world/calls.ts';
import { GATEWAY_HOST, type GatewayCall, globals } from './contract.ts';
import { GatewayError } from './gateway-error.ts';

/** The executor's ways of saying that this delivery no longer speaks for its run. */
const DEPOSED = ['DELIVERY_FENCED', 'NOT_LEADER'];

/** Lets the steps that `task` runs call gateways, with `call` as their way to the executor. */
export function hostingGateways<T>(call: Call, task: () => T): T {
  return (globals[GATEWAY_HOST] ??= new AsyncLocalStorage()).run((request) => fetchFor(call, request), task);
}

async function fetchFor(call: Call, request: GatewayCall): Promise<Response> {
  const key = keyFor(request);
  try {
    // Most bundles call no gateway, and need not wait for an HTTP client to load.
    return await (await import('./client.ts')).fetchThroughGateway(call, { ...request, key });
  } catch (error) {
    request.init.signal?.throwIfAborted();
    const isDeposed = DEPOSED.includes(codeOf(error) ?? '');
    throw new GatewayError(isDeposed ? new FreeholdError('FENCED', messageOf(error)) : error, request.key);
  }
}

/**
 * A key whose outcome is unknown stays claimed. Once a reconciler has found that nothing happened, the request goes
 * under the next of a fixed series, so that a successor meets the same doubts in the same order.
 */
function keyFor({ key, isNamed }: GatewayCall): string {
  const { isReconciling, clearedDoubts } = currentPass() ?? {};
  // A reconciler wants today's answer, and its first request is not the step's first.
  if (isReconciling && !isNamed) return randomBytes(32).toString('hex');
  const cleared = clearedDoubts?.filter((each) => each === key).length;
  return cleared ? createHash('sha256').update(`${key} ${cleared}`).digest('hex') : key;
}
