// What the World adds to the start of a step, from that step's policy.
import type { AnyEventRequest, Event, EventResult } from '@workflow/world';
import type { AckLevel } from '../../protocol/manifest.ts';
import { ackOf, isIdempotent, type StepFunction } from '../steps/policy.ts';
import { stepNamed } from '../steps/registry.ts';
import type { Call, Results } from './calls.ts';
import { currentDelivery } from './delivery.ts';

function stepStartedBy(event: AnyEventRequest): StepFunction | undefined {
  const name = event.eventType === 'step_started' ? event.eventData?.stepName : undefined;
  return name === undefined ? undefined : stepNamed(name);
}

export function ackFor(event: AnyEventRequest): AckLevel | undefined {
  const step = stepStartedBy(event);
  return step && ackOf(step);
}

/** By step. */
export function acksFor(events: AnyEventRequest[]): Record<string, AckLevel> {
  const acks: Record<string, AckLevel> = {};
  for (const event of events) {
    const ack = ackFor(event);
    if (ack && event.correlationId) acks[event.correlationId] = ack;
  }
  return acks;
}

/**
 * Passes on the result of a write. If that started a step again, the delivery first learns of its earlier errors, and
 * whether some attempt has none on record. The doubt outlasts later errors, which may be a reconciler's own.
 */
export async function notingDoubt(
  call: Call,
  event: AnyEventRequest,
  result: EventResult,
): Promise<EventResult> {
  const { step: started } = result;
  const delivery = currentDelivery();
  if (!started || !delivery || started.attempt === 1 || event.eventType !== 'step_started') return result;

  const { runId, stepId: correlationId, attempt } = started;
  const errors: Event[] = [];
  for (let cursor: string | null = null, hasMore = true; hasMore;) {
    const page: Results['events.list'] = await call('events.list', {
      runId,
      correlationId,
      resolveData: 'none',
      pagination: { cursor },
    });
    errors.push(...page.data.filter(({ eventType }) => eventType === 'step_retrying'));
    ({ cursor, hasMore } = page);
  }
  const [step, last] = [stepStartedBy(event), errors.at(-1)];
  if (last)
    (delivery.errors ??= new Map()).set(correlationId, {
      count: errors.length,
      lastAtMs: last.createdAt.getTime(),
    });
  if (step && !isIdempotent(step) && errors.length < attempt - 1)
    (delivery.stepsInDoubt ??= new Set()).add(correlationId);
  return result;
}
