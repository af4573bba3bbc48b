import type { Event } from '@workflow/world';
import { dataOf, payloadFieldsOf } from '../../core/engine/world/other-worlds.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';

/** What replay reads of an event, beside its payload and its time. */
const COMPARED: Partial<Record<Event['eventType'], string[]>> = {
  run_created: ['workflowName', 'deploymentId'],
  step_created: ['stepName'],
  wait_created: ['resumeAt'],
  hook_created: ['token'],
  attr_set: ['changes'],
};

export interface Alignment {
  /** How many of the journal's events the World has too. */
  shared: number;
  /** How many of the World's come after those, and are not among the ones that were left out. */
  beyond: number;
  /** The World's first event that the journal contradicts. */
  conflict?: { slot: number; reason: string };
}

/** Holds a World's log against a journal that has left `skipped` of its events out. Times differ after an export, so they do not count. */
export function align(theirs: Event[], ours: Event[], skipped: number): Alignment {
  let [shared, spare] = [0, skipped];
  for (const [index, event] of theirs.entries()) {
    const own = ours[shared];
    if (!own) return { shared, beyond: Math.max(0, theirs.length - index - spare) };
    const reason = differenceBetween(event, own);
    if (!reason) shared++;
    else if (spare-- === 0)
      return { shared, beyond: theirs.length - index, conflict: { slot: index + 1, reason } };
  }
  return { shared, beyond: 0 };
}

function differenceBetween(theirs: Event, ours: Event): string | undefined {
  const name = ({ eventType, correlationId }: Event): string =>
    correlationId ? `${eventType} of ${correlationId}` : eventType;
  if (name(theirs) !== name(ours)) return `The World has ${name(theirs)}, and the journal ${name(ours)}.`;
  const [a, b] = [dataOf(theirs), dataOf(ours)];
  // Either side may have destroyed a payload.
  const field =
    COMPARED[ours.eventType]?.find((each) => JSON.stringify(a[each]) !== JSON.stringify(b[each])) ??
    payloadFieldsOf(ours).find(
      ([each, bytes]) => a[each] instanceof Uint8Array && !sameBytes(a[each], bytes),
    )?.[0];
  return field && `Their ${name(ours)} differs in its ${field}.`;
}

export const diverged = (
  runId: string,
  { slot, reason }: NonNullable<Alignment['conflict']>,
): FreeholdError =>
  new FreeholdError('MIRROR_DIVERGED', `${runId} has two histories from event ${slot} on. ${reason}`);
