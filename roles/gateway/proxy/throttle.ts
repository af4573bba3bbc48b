import { Allowance } from '../../../core/node/allowance.ts';
import { systemClock } from '../../../core/node/clock.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { UpstreamSettings } from '../config.ts';

/** How much one upstream is asked to do. */
export class Throttle {
  readonly #settings: UpstreamSettings;
  readonly #all: Allowance;
  readonly #byCircle = new WeakMap<object, Allowance>();
  #busy = 0;

  constructor(settings: UpstreamSettings) {
    this.#settings = settings;
    this.#all = new Allowance(systemClock, settings.rate_per_second);
  }

  get busy(): number {
    return this.#busy;
  }

  /** Returns the function to call when the request is over. */
  enter(circle: object): () => void {
    const { rate_per_circle: rate, concurrency } = this.#settings;
    if (rate && !this.#byCircle.has(circle)) this.#byCircle.set(circle, new Allowance(systemClock, rate));
    // A circle that is over its own rate takes nothing from the others'.
    if (
      this.#busy >= concurrency ||
      this.#byCircle.get(circle)?.takeAll(1) === false ||
      !this.#all.takeAll(1)
    )
      throw new FreeholdError(
        'RATE_LIMITED',
        'The upstream has as many requests as its owner allows. Try again shortly.',
      );
    this.#busy++;
    return () => void this.#busy--;
  }
}
