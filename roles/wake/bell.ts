import { type Outcome, RING } from '../../core/coordination/wake/calls.ts';
import { messageOf } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { nameOfTimer, type Timer } from '../../core/protocol/timer.ts';
import { MAX_WAKES_PER_RING } from '../../core/protocol/wake-receipt.ts';
import type { Contract } from './contract.ts';

/** What falls due while these are out, or within the gap, shares the next call. */
const RINGS_AT_ONCE = 8;
const MIN_GAP_MS = 2;
const RING_DEADLINE_MS = 3000;
/** An answered timer that is still listed is rung again after this long. */
const RING_AGAIN_MS = 5000;
/** Timers count elapsed time, and due times are in wall time, which may jump. */
const MAX_NAP_MS = 1000;
const QUOTA_NAP_MS = 20;
const MAX_EARLY_MS = 60_000;

interface Entry {
  /** When to ring, which is later than the due time for an executor whose clock is behind. */
  atMs: number;
  name: string;
  timer: Timer;
}

export interface BellEvents {
  onAnswer(): void;
  /** A timer is due, and the executor is not linked or has not answered. */
  onSilence(): void;
}

/** Rings one executor for each of its timers, when that is due and never before. */
export class Bell {
  readonly #contract: Contract;
  readonly #executor: PeerId;
  readonly #events: BellEvents;
  /** Earliest first. */
  readonly #queue: Entry[] = [];
  /** The timers that are in the queue, or in a call. */
  readonly #held = new Set<string>();
  /** When each timer was last answered, oldest first. */
  readonly #answered = new Map<string, number>();
  /** Some timers that fell due while the executor was away, so that it can countersign them when it is back. */
  #kept: Timer[] = [];
  #calls = 0;
  #rungAtMs = -Infinity;
  #hasFailed = false;
  #isClosed = false;
  #napsUntilMs = Infinity;
  #wake: (() => void) | undefined;

  constructor(contract: Contract, executor: PeerId, events: BellEvents) {
    this.#contract = contract;
    this.#executor = executor;
    this.#events = events;
  }

  get size(): number {
    return this.#held.size + this.#kept.length;
  }

  /** The timers that are due, and have no answer yet. */
  get backlog(): number {
    return this.size - this.#queue.length + this.#countUntil(this.#contract.clock.wallMs());
  }

  get nextAtMs(): number {
    return Math.min(this.#firstAtMs, this.#kept[0]?.dueAtMs ?? Infinity);
  }

  get #firstAtMs(): number {
    return this.#queue[0]?.atMs ?? Infinity;
  }

  get isLinked(): boolean {
    return this.#contract.customer.linked.has(this.#executor);
  }

  get isSilent(): boolean {
    return this.#hasFailed || !this.isLinked;
  }

  hasAnswered(timer: Timer): boolean {
    return (
      (this.#answered.get(nameOfTimer(timer)) ?? -Infinity) + RING_AGAIN_MS >
      this.#contract.clock.monotonicMs()
    );
  }

  add({ dueAtMs, handle }: Timer): void {
    const timer = { dueAtMs, handle };
    const name = nameOfTimer(timer);
    if (this.#held.has(name)) return;
    this.#held.add(name);
    this.#enqueue({ atMs: dueAtMs, name, timer });
  }

  /** Replaces those that were kept. The witnesses remember all the others. */
  keepForReturn(timers: Timer[]): void {
    this.#kept = timers.slice(0, MAX_WAKES_PER_RING);
  }

  /** Call when the executor may have come or gone. */
  review(): void {
    this.#hasFailed = false;
    if (this.isLinked) for (const timer of this.#kept.splice(0)) this.add(timer);
    this.#napUntil(0);
  }

  close(): void {
    this.#isClosed = true;
    this.#wake?.();
  }

  #countUntil(atMs: number): number {
    let [low, high] = [0, this.#queue.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#queue[middle] as Entry).atMs <= atMs) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  #enqueue(entry: Entry): void {
    this.#queue.splice(this.#countUntil(entry.atMs), 0, entry);
    this.#napUntil(entry.atMs);
  }

  #napUntil(atMs: number): void {
    if (atMs >= this.#napsUntilMs || this.#isClosed) return;
    const { clock } = this.#contract;
    this.#wake?.();
    this.#napsUntilMs = atMs;
    this.#wake = clock.after(Math.min(Math.max(atMs - clock.wallMs(), 0), MAX_NAP_MS), () => this.#look());
  }

  /** One call to a turn of the event loop, so that customers with much to do take turns with the rest. */
  #look(): void {
    const contract = this.#contract;
    const { clock, allowance } = contract;
    const nowMs = clock.wallMs();
    const due = this.#countUntil(nowMs);
    this.#napsUntilMs = Infinity;
    if (due > 0 && !this.isLinked) {
      const entries = this.#queue.splice(0, due);
      for (const { name } of entries) this.#held.delete(name);
      this.keepForReturn([...this.#kept, ...entries.map(({ timer }) => timer)]);
      this.#events.onSilence();
      return this.#napUntil(this.#firstAtMs);
    }
    if (due === 0) return this.#napUntil(this.#firstAtMs);
    if (this.#calls === RINGS_AT_ONCE) return;
    if (clock.monotonicMs() < this.#rungAtMs + MIN_GAP_MS) return this.#napUntil(nowMs + 1);

    const wanted = Math.min(due, MAX_WAKES_PER_RING);
    const allowed = allowance.take(wanted);
    contract.report(
      'quota',
      allowed < wanted
        ? `Wakes are late, because more fall due than the quota of ${allowance.perSecond} a second.`
        : null,
    );
    if (allowed > 0) void this.#ring(this.#queue.splice(0, allowed));
    this.#napUntil(allowed < wanted ? nowMs + QUOTA_NAP_MS : this.#firstAtMs);
  }

  async #ring(entries: Entry[]): Promise<void> {
    const { customer, vendor } = this.#contract;
    const timers = entries.map(({ timer }) => timer);
    this.#calls++;
    this.#rungAtMs = customer.clock.monotonicMs();
    const answer = await customer
      .ask(this.#executor, RING, timers, { deadlineMs: RING_DEADLINE_MS, isAlone: true })
      .catch((error: unknown) =>
        vendor.log.debug({ customer: this.#contract.circle }, `A wake had no answer: ${messageOf(error)}`),
      );
    this.#calls--;
    this.#hasFailed = answer?.outcomes.length !== entries.length;
    for (const [index, entry] of entries.entries())
      this.#settle(entry, this.#hasFailed ? undefined : answer?.outcomes[index]);
    if (answer?.receipt) vendor.book.take(this.#contract, this.#executor, [answer.receipt]);
    this.#napUntil(this.#firstAtMs);
    if (this.#hasFailed) this.#events.onSilence();
    else this.#events.onAnswer();
  }

  /** One without an answer is dropped. If it is still owed, the witnesses list it as overdue. */
  #settle(entry: Entry, outcome: Outcome | undefined): void {
    const { clock, vendor } = this.#contract;
    vendor.metrics.rings.inc({ outcome: outcome?.type ?? 'unanswered' });
    if (outcome?.type === 'early' && outcome.byMs <= MAX_EARLY_MS)
      return this.#enqueue({ ...entry, atMs: clock.wallMs() + Math.max(outcome.byMs, 1) });
    this.#held.delete(entry.name);
    if (!outcome) return;
    const nowMs = clock.monotonicMs();
    this.#answered.delete(entry.name);
    this.#answered.set(entry.name, nowMs);
    for (const [name, atMs] of this.#answered) {
      if (atMs + RING_AGAIN_MS > nowMs) break;
      this.#answered.delete(name);
    }
  }
}
