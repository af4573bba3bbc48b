// Helpers for step code. Nothing here may import a native module, since it is bundled with the steps.
import { getStepMetadata, getWorkflowMetadata } from 'workflow';
import { toHex } from '../core/protocol/bytes.ts';
import { effectKey } from '../core/protocol/effect-key.ts';

export type { Ack, Reconciler, Reconciliation, Recovery } from '../core/engine/steps/policy.ts';

/** By attempt: the SDK makes a new metadata object for each. */
const unnamedRequests = new WeakMap<object, number>();

/**
 * A key for one effect of the current step, the same in every attempt and after every restart. Give it to
 * an API that takes idempotency keys, and a repeated step will not repeat the effect.
 *
 * Without a name, the calls in a step are numbered in order. Name those that are concurrent or conditional.
 */
export function idempotencyKey(name?: string): string {
  const step = getStepMetadata();
  const ordinal = (unnamedRequests.get(step) ?? 0) + 1;
  if (name === undefined) unnamedRequests.set(step, ordinal);
  return toHex(effectKey(getWorkflowMetadata().workflowRunId, step.stepId, name ?? ordinal));
}
