import { FreeholdError } from '../node/errors.ts';

export interface TurnLimits {
  atOnce: number;
  maxWaiting: number;
  maxWaitMs: number;
}

/** Lets a few downloads run at once, and the rest in the order in which they came. */
export class Turns {
  readonly #limits: TurnLimits;
  readonly #waiting = new Set<() => void>();
  #running = 0;

  constructor(limits: TurnLimits) {
    this.#limits = limits;
  }

  get size(): number {
    return this.#running + this.#waiting.size;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#running < this.#limits.atOnce) this.#running++;
    else await this.#wait();
    try {
      return await task();
    } finally {
      const [next] = this.#waiting;
      if (next) next();
      else this.#running--;
    }
  }

  #wait(): Promise<void> {
    const { maxWaiting, maxWaitMs } = this.#limits;
    return new Promise((resolve, reject) => {
      const refuse = (why: string): void =>
        reject(new FreeholdError('BLOB_UNAVAILABLE', `A blob was not fetched: ${why}. Try again.`));
      if (this.#waiting.size >= maxWaiting) return refuse(`${maxWaiting} others are waiting`);
      const deadline = setTimeout(() => {
        this.#waiting.delete(start);
        refuse(`it waited ${maxWaitMs / 1000} s behind others`);
      }, maxWaitMs);
      const start = (): void => {
        this.#waiting.delete(start);
        clearTimeout(deadline);
        resolve();
      };
      this.#waiting.add(start);
    });
  }
}
