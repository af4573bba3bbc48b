import { getStepMetadata, getWorkflowMetadata } from 'workflow';
import { toHex } from '../core/protocol/bytes.ts';
import { effectKey } from '../core/protocol/effect-key.ts';

/** By attempt: the SDK makes a new metadata object for each. */
const unnamed = { effects: new WeakMap<object, number>(), reads: new WeakMap<object, number>() };

function nextIn(series: WeakMap<object, number>): number {
  const step = getStepMetadata();
  const ordinal = (series.get(step) ?? 0) + 1;
  series.set(step, ordinal);
  return ordinal;
}

function keyOf(request: string | number): string {
  const { stepId } = getStepMetadata();
  return toHex(effectKey(getWorkflowMetadata().workflowRunId, stepId, request));
}

/**
 * A key for one effect of the current step, the same in every attempt and after every restart. Give it to
 * an API that takes idempotency keys, and a repeated step will not repeat the effect.
 *
 * Without a name, the calls in a step are numbered in order. Name those that are concurrent or conditional.
 */
export function idempotencyKey(name?: string): string {
  return keyOf(name ?? nextIn(unnamed.effects));
}

/** Reads are numbered apart, so that polling a different number of times does not change the key of a later effect. */
export const readKey = (): string => keyOf(`\0read ${nextIn(unnamed.reads)}`);
