import type { FreeholdError } from './errors.ts';

/** How long a line may grow, and the error for whoever is turned away from it. */
export interface Patience {
  maxWaiting?: number;
  maxWaitMs: number;
  refusal(why: string): FreeholdError;
}

/** Runs so many tasks at once. The others wait in line, without limit unless there is a `patience`. */
export class Turns {
  readonly #atOnce: number;
  readonly #patience: Patience | undefined;
  readonly #waiting = new Set<() => void>();
  #running = 0;

  constructor(atOnce: number, patience?: Patience) {
    this.#atOnce = atOnce;
    this.#patience = patience;
  }

  get size(): number {
    return this.#running + this.#waiting.size;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#running < this.#atOnce) this.#running++;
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
    const patience = this.#patience;
    return new Promise((resolve, reject) => {
      if (patience && this.#waiting.size >= (patience.maxWaiting ?? Infinity))
        return reject(patience.refusal(`${this.#waiting.size} others are waiting`));
      const deadline =
        patience &&
        setTimeout(() => {
          this.#waiting.delete(start);
          reject(patience.refusal(`it waited ${patience.maxWaitMs / 1000} s behind others`));
        }, patience.maxWaitMs).unref();
      const start = (): void => {
        this.#waiting.delete(start);
        clearTimeout(deadline);
        resolve();
      };
      this.#waiting.add(start);
    });
  }
}
