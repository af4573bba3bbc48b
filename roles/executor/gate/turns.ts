import { FreeholdError } from '../../../core/node/errors.ts';

/** Lets a few tasks run at once, and the others in the order in which they came. */
export class Turns {
  readonly #waiting = new Set<() => void>();
  readonly #maxWaitMs: number;
  #free: number;

  constructor(concurrency: number, maxWaitMs: number) {
    this.#free = concurrency;
    this.#maxWaitMs = maxWaitMs;
  }

  async take<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await this.#wait();
    try {
      return await task();
    } finally {
      const [next] = this.#waiting;
      if (next) next();
      else this.#free++;
    }
  }

  #wait(): Promise<void> {
    return new Promise((resolve, reject) => {
      const go = (): void => {
        this.#waiting.delete(go);
        clearTimeout(deadline);
        resolve();
      };
      const deadline = setTimeout(() => {
        this.#waiting.delete(go);
        reject(new FreeholdError('TIMED_OUT', `A rehearsal waited ${this.#maxWaitMs} ms for its turn.`));
      }, this.#maxWaitMs).unref();
      this.#waiting.add(go);
    });
  }
}
