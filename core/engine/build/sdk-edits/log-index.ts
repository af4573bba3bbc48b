// Bundled into the engine beside the SDK, so it imports nothing.

export interface LoggedEvent {
  eventId: string;
  eventType: string;
  correlationId?: string;
}

/** What the SDK would otherwise learn by reading a run's whole event log again. */
export interface LogIndex<E> {
  ids: Set<string>;
  /** Whether the ids are exactly the slots from 1 up, in order. */
  isDense: boolean;
  /** The events that are not a step's, in order. */
  others: E[];
  settledSteps: Set<string>;
}

const SLOT_DIGITS = 26;
const indexes = new WeakMap<LoggedEvent[], LogIndex<LoggedEvent> & { length: number; last?: LoggedEvent }>();

/**
 * Reads only the events added since the last call. The SDK never removes one, but it may insert or sort,
 * so what was read is trusted only if it was in order and its last event has not moved.
 */
export function indexOf<E extends LoggedEvent>(events: E[]): LogIndex<E> {
  let index = indexes.get(events);
  if (!index?.isDense || events[index.length - 1] !== index.last) {
    index = { ids: new Set(), isDense: true, others: [], settledSteps: new Set(), length: 0 };
    indexes.set(events, index);
  }
  for (const event of events.slice(index.length)) {
    const { eventId, eventType, correlationId } = event;
    index.length++;
    index.last = event;
    index.ids.add(eventId);
    index.isDense &&= eventId === `evnt_${String(index.length).padStart(SLOT_DIGITS, '0')}`;
    if (!eventType.startsWith('step_')) index.others.push(event);
    const settles = eventType === 'step_completed' || eventType === 'step_failed';
    if (settles && correlationId !== undefined) index.settledSteps.add(correlationId);
  }
  return index as LogIndex<LoggedEvent> as LogIndex<E>;
}
