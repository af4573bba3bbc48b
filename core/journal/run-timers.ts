import type { Entry } from '../protocol/entry.ts';

/** How long the SDK waits before a retry whose error names no time. */
const DEFAULT_RETRY_MS = 1000;

/** The times for which a run waits: its open sleeps, deadlines among them, and the delays of its steps' retries. */
export class RunTimers implements Iterable<[id: string, dueAtMs: number]> {
  /** How often the set has changed. */
  changes = 0;
  readonly #byId: Map<string, number>;
  #next: { id: string; dueAtMs: number } | undefined;

  constructor(known: Iterable<[id: string, dueAtMs: number]> = []) {
    this.#byId = new Map(known);
  }

  get next(): { id: string; dueAtMs: number } | undefined {
    if (this.#next) return this.#next;
    let next: typeof this.next;
    for (const [id, dueAtMs] of this.#byId) if (!next || dueAtMs < next.dueAtMs) next = { id, dueAtMs };
    return (this.#next = next);
  }

  has(id: string, dueAtMs: number): boolean {
    return this.#byId.get(id) === dueAtMs;
  }

  [Symbol.iterator](): Iterator<[string, number]> {
    return this.#byId.entries();
  }

  /** A time that was past when it was recorded is due from then. */
  observe({ op, at: { physicalMs } }: Entry, hasEnded: boolean): void {
    if (op.type === 'run.end') for (const id of this.#byId.keys()) this.#clear(id);
    else if (hasEnded) return;
    else if (op.type === 'sleep.begin') this.#set(op.id, Math.max(op.wakeAtMs, physicalMs));
    else if (op.type === 'step.error' && op.willRetry)
      this.#set(op.id, Math.max(op.retryAtMs ?? physicalMs + DEFAULT_RETRY_MS, physicalMs));
    else if (
      op.type === 'sleep.end' ||
      op.type === 'step.begin' ||
      op.type === 'step.end' ||
      op.type === 'step.error'
    )
      this.#clear(op.id);
  }

  #set(id: string, dueAtMs: number): void {
    this.#byId.set(id, dueAtMs);
    this.#changed();
  }

  #clear(id: string): void {
    if (this.#byId.delete(id)) this.#changed();
  }

  #changed(): void {
    this.changes++;
    this.#next = undefined;
  }
}
