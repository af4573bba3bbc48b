import {
  type Event,
  type EventResult,
  isTerminalStepEventType,
  type PaginatedResponse,
  requireEventSlot,
} from '@workflow/world';
import { Rounds } from '../../node/rounds.ts';
import type { Call, Params } from './calls.ts';
import { currentDelivery, type Delivery } from './delivery.ts';

/** How long a run's log is kept after its last reader, which spans the gap between two steps of a fan-out. */
const LINGER_MS = 1000;
const MAX_LOGS = 64;

interface Log {
  events: Event[];
  catchUp: Rounds;
  expiry: NodeJS.Timeout;
}

/**
 * After each queued step the SDK loads the run's whole log, to learn whether that step was the last of its
 * fan-out. Those loads share one copy here, and each sees the log as it stood right after its own step.
 * So exactly one of them finds nothing pending and replays, where otherwise all of the last wave would.
 */
export class SharedLogs {
  readonly #call: Call;
  readonly #logs = new Map<string, Log>();
  /** Until the delivery's next listing. */
  readonly #settlements = new WeakMap<Delivery, Event>();

  constructor(call: Call) {
    this.#call = call;
  }

  /** Passes on the result of a write, and notes if it settled the step that this delivery was sent to run. */
  async noting(write: Promise<EventResult>): Promise<EventResult> {
    const result = await write;
    const delivery = currentDelivery();
    const { event } = result;
    if (delivery && 'stepId' in delivery.payload && event && isTerminalStepEventType(event.eventType)) {
      if (event.correlationId === delivery.payload.stepId) this.#settlements.set(delivery, event);
    }
    return result;
  }

  list(params: Params<'events.list'>): Promise<PaginatedResponse<Event>> {
    const delivery = currentDelivery();
    const settlement = delivery && this.#settlements.get(delivery);
    if (delivery) this.#settlements.delete(delivery);
    if (settlement?.runId !== params.runId || !isWholeLoad(params)) return this.#call('events.list', params);
    return this.#through(settlement);
  }

  /** Listed events are durable, so a copy may be behind but is never wrong. */
  async #through({ runId, eventId }: Event): Promise<PaginatedResponse<Event>> {
    const slot = requireEventSlot(eventId);
    const log = this.#logs.get(runId) ?? this.#open(runId);
    log.expiry.refresh();
    if (log.events.length < slot) await log.catchUp.request();
    const data = log.events.slice(0, slot);
    return { data, cursor: String(data.length), hasMore: false };
  }

  #open(runId: string): Log {
    const events: Event[] = [];
    const catchUp = new Rounds(async () => {
      for (let hasMore = true; hasMore;) {
        const pagination = { cursor: String(events.length) };
        const page = await this.#call('events.list', { runId, pagination, resolveData: 'skip-step-inputs' });
        for (const event of page.data) events.push(event);
        hasMore = page.hasMore;
      }
    });
    const expire = (): unknown => this.#logs.get(runId) === log && this.#logs.delete(runId);
    const log: Log = { events, catchUp, expiry: setTimeout(expire, LINGER_MS).unref() };
    if (this.#logs.size < MAX_LOGS) this.#logs.set(runId, log);
    return log;
  }
}

function isWholeLoad({ correlationId, pagination, resolveData }: Params<'events.list'>): boolean {
  const { cursor, limit, sortOrder } = pagination ?? {};
  return resolveData === 'skip-step-inputs' && sortOrder === 'asc' && !correlationId && !cursor && !limit;
}
