import type { Circle } from '../../../core/coordination/circle.ts';
import { noQuorum } from '../../../core/coordination/poll.ts';
import { isSameTenure } from '../../../core/coordination/holder.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';

/** Covers a failover with the standard timing, and stays under what HTTP clients wait. */
const FAILOVER_PATIENCE_MS = 45_000;
/** Covers a witness's restart. */
const QUORUM_PATIENCE_MS = 3000;
const CHECK_MS = 250;

export interface Watched {
  runId: string;
  /** By when an answer is expected, on the monotonic clock. Infinity for a caller that must never be given up on. */
  dueAtMs: number;
  onMoved(): void;
  onOverdue(error: FreeholdError): void;
}

/** Keeps watch over the calls that wait on the circle: tells them when their run moves, and when to give up. */
export class Vigil {
  readonly #circle: Circle;
  readonly #byRun = new Map<string, Set<Watched>>();
  #isCheckDue = false;

  constructor(circle: Circle, archive: Archive) {
    this.#circle = circle;
    archive.on('change', (now, before) => {
      const calls = this.#byRun.get(now.signed.header.runId);
      if (calls && before && !isSameTenure(now, before)) for (const call of calls) call.onMoved();
    });
  }

  /** Returns the function that ends the watch. */
  watch(call: Watched): () => void {
    const calls = this.#byRun.get(call.runId) ?? new Set();
    this.#byRun.set(call.runId, calls.add(call));
    this.#checkSoon();
    return () => {
      if (calls.delete(call) && calls.size === 0) this.#byRun.delete(call.runId);
    };
  }

  #checkSoon(): void {
    if (!this.#isCheckDue) this.#circle.clock.after(CHECK_MS, () => this.#check());
    this.#isCheckDue = true;
  }

  #check(): void {
    this.#isCheckDue = false;
    if (this.#byRun.size === 0) return;
    this.#checkSoon();
    const circle = this.#circle;
    const { hasQuorum, witnesses } = circle;
    const overdueMs = circle.clock.monotonicMs() - (hasQuorum ? FAILOVER_PATIENCE_MS : QUORUM_PATIENCE_MS);
    const reached = witnesses.filter((witness) => circle.isConnected(witness)).length;
    const error = hasQuorum
      ? new FreeholdError(
          'TIMED_OUT',
          'The circle has not answered in time. `freehold status` shows its members.',
        )
      : noQuorum(reached, finalityQuorum(witnesses.length));
    for (const calls of this.#byRun.values())
      for (const call of calls) if (call.dueAtMs < overdueMs) call.onOverdue(error);
  }
}
