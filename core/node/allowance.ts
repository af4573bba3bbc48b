import type { Clock } from './clock.ts';

/** A rate, of which up to one second's worth may be saved up, and always enough for one. */
export class Allowance {
  perSecond: number;
  readonly #clock: Clock;
  #left: number;
  #atMs: number;

  constructor(clock: Clock, perSecond: number) {
    this.#clock = clock;
    this.perSecond = perSecond;
    this.#left = Infinity;
    this.#atMs = clock.monotonicMs();
  }

  /** Takes as many of `wanted` as there are, and says how many. */
  take(wanted: number): number {
    const nowMs = this.#clock.monotonicMs();
    const earned = ((nowMs - this.#atMs) * this.perSecond) / 1000;
    this.#left = Math.min(Math.max(1, this.perSecond), this.#left + earned);
    this.#atMs = nowMs;
    const taken = Math.min(wanted, Math.floor(this.#left));
    this.#left -= taken;
    return taken;
  }

  takeAll(wanted: number): boolean {
    const taken = this.take(wanted);
    if (taken < wanted) this.refund(taken);
    return taken === wanted;
  }

  refund(count: number): void {
    this.#left += count;
  }
}
