import type { Clock } from './clock.ts';

/** Runs a task again and again, one turn at a time. Each turn says how long to pause, and anyone may ask for less. */
export class Pacer {
  readonly #clock: Clock;
  readonly #minPauseMs: number;
  readonly #task: () => Promise<number>;
  #dueAtMs = Infinity;
  #endedAtMs = -Infinity;
  #cancel: (() => void) | undefined;
  #isRunning = false;
  #isClosed = false;

  /** `task` must not reject. It first runs when that is asked for. */
  constructor(clock: Clock, minPauseMs: number, task: () => Promise<number>) {
    this.#clock = clock;
    this.#minPauseMs = minPauseMs;
    this.#task = task;
  }

  /** Asks for a turn that begins after this call, and within `delayMs` if the shortest pause allows. */
  within(delayMs: number): void {
    const dueAtMs = this.#clock.monotonicMs() + delayMs;
    if (dueAtMs >= this.#dueAtMs) return;
    this.#dueAtMs = dueAtMs;
    this.#arm();
  }

  close(): void {
    this.#isClosed = true;
    this.#cancel?.();
  }

  #arm(): void {
    if (this.#isRunning || this.#isClosed || this.#dueAtMs === Infinity) return;
    const delayMs = Math.max(this.#dueAtMs, this.#endedAtMs + this.#minPauseMs) - this.#clock.monotonicMs();
    this.#cancel?.();
    this.#cancel = this.#clock.after(Math.max(0, Math.ceil(delayMs)), () => void this.#turn());
  }

  async #turn(): Promise<void> {
    this.#isRunning = true;
    this.#dueAtMs = Infinity;
    this.within(await this.#task());
    this.#endedAtMs = this.#clock.monotonicMs();
    this.#isRunning = false;
    this.#arm();
  }
}
