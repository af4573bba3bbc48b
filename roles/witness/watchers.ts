import type { Clock } from '../../core/node/clock.ts';
import { FreeholdError } from '../../core/node/errors.ts';

export const FINALITY_DEADLINE_MS = 10_000;

/** Those who wait for something that a final block may bring about. */
export class Watchers {
  readonly #clock: Clock;
  readonly #all = new Set<() => void>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get size(): number {
    return this.#all.size;
  }

  until(isDone: () => boolean, deadlineMs = FINALITY_DEADLINE_MS): Promise<void> {
    if (isDone()) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const watcher = (): void => {
        if (!isDone()) return;
        this.#all.delete(watcher);
        stopWaiting();
        resolve();
      };
      const stopWaiting = this.#clock.after(deadlineMs, () => {
        this.#all.delete(watcher);
        reject(new FreeholdError('NO_QUORUM', 'Too few witnesses are at work for anything to become final.'));
      });
      this.#all.add(watcher);
    });
  }

  review(): void {
    for (const watcher of this.#all) watcher();
  }
}
