/** Lets `perSecond` through, in bursts of up to one second's worth. */
export class TokenBucket {
  readonly #perSecond: number;
  #tokens = Infinity;
  #filledAtMs = 0;

  constructor(perSecond: number) {
    this.#perSecond = perSecond;
  }

  take(nowMs = performance.now()): boolean {
    const earned = ((nowMs - this.#filledAtMs) / 1000) * this.#perSecond;
    this.#tokens = Math.min(Math.max(1, this.#perSecond), this.#tokens + earned);
    this.#filledAtMs = nowMs;
    if (this.#tokens < 1) return false;
    this.#tokens--;
    return true;
  }
}
