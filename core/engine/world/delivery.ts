import { AsyncLocalStorage } from 'node:async_hooks';
import { globalSingleton } from '@workflow/utils';
import type { MessageId, World } from '@workflow/world';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { pinSdkSettings } from '../sdk-settings.ts';
import { enforceStepPolicies } from '../steps/recovery.ts';
import type { Payload } from './calls.ts';
import { scopeFlights } from './flights.ts';
import { isErrand, isRehearsal } from './stand-ins.ts';

/** One attempt to hand a queue message to the SDK's runtime. */
export interface Delivery {
  /** New with each attempt. The executor fences the writes of an attempt that it has given up. */
  id: string;
  /** The same in each attempt, which is how the SDK recognises the steps that it left half-fired. */
  messageId: string;
  attempt: number;
  /** The run's. A health check has none. */
  epoch?: number;
  /** Set for an app that serves its own flow route. */
  isInApp?: true;
  workflow: string;
  payload: Payload;
  /** Noted by the World as it starts each step: the errors that its earlier attempts recorded. */
  errors?: Map<string, { count: number; lastAtMs: number }>;
  /** Likewise the steps with an earlier attempt whose outcome was never recorded. */
  stepsInDoubt?: Set<string>;
}

export interface Outcome {
  /** Asks for the message again after this long. */
  timeoutSeconds?: number;
}

export type QueueHandler = Parameters<World['createQueueHandler']>[1];

// An app's bundler may make several copies of this module.
const current = globalSingleton('freehold//delivery', 1, () => new AsyncLocalStorage<Delivery>());

/** The delivery on whose behalf this code runs. */
export function currentDelivery(): Delivery | undefined {
  return current.getStore();
}

/** No stand-in and no later epoch may wait for a step whose outcome will not count for it. */
function scopeOfFlights(): string {
  const { id, epoch = 0 } = currentDelivery() ?? {};
  return isRehearsal(id) || isErrand(id) ? id : String(epoch);
}

export async function runDelivery(
  prefix: string,
  handler: QueueHandler,
  delivery: Delivery,
): Promise<Outcome> {
  pinSdkSettings();
  scopeFlights(scopeOfFlights);
  enforceStepPolicies(
    (stepId) => currentDelivery()?.stepsInDoubt?.has(stepId) ?? false,
    () => currentDelivery()?.isInApp ?? false,
  );
  const { messageId, attempt, workflow, payload } = delivery;
  try {
    const meta = { attempt, queueName: prefix + workflow, messageId: messageId as MessageId };
    const { timeoutSeconds } = ((await current.run(delivery, () => handler(payload, meta))) ?? {}) as Outcome;
    return typeof timeoutSeconds === 'number' ? { timeoutSeconds } : {};
  } catch (error) {
    throw new FreeholdError('DELIVERY_FAILED', messageOf(error));
  }
}
