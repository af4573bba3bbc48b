import { toUtf8 } from './bytes.ts';
import { encode, struct, text, uint } from './codec.ts';
import { digest } from './hash.ts';

const effect = struct({ runId: text(64), stepId: text(128), ordinal: uint });

/**
 * Names one effect of one step, by the request's name or else its ordinal from 1. The attempt is left
 * out: recovering a half-fired step raises it, and the effect would then fire twice.
 */
export function effectKey(run: string, stepId: string, request: string | number): Uint8Array {
  const [ordinal, name] = typeof request === 'number' ? [request, ''] : [0, request];
  return digest('idempotency', encode(effect, { runId: run, stepId, ordinal }), toUtf8(name));
}
