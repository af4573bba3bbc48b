import { DAY_MS } from '../protocol/timer.ts';

/** Time and chance, as the protocol sees them. The simulator has its own. */
export interface Clock {
  /** May jump, and may differ between machines. Nothing is safe or unsafe by it. */
  wallMs(): number;
  monotonicMs(): number;
  /** Returns the function that cancels it. After 0 ms means once the work at hand is done. */
  after(delayMs: number, task: () => void): () => void;
  /** In [0, 1), for jitter and never for keys. */
  random(): number;
}

/** Its timers do not keep the process alive. */
export const systemClock: Clock = {
  wallMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  after(delayMs, task) {
    if (delayMs === 0) {
      const immediate = setImmediate(task);
      return () => clearImmediate(immediate);
    }
    const timer = setTimeout(task, delayMs).unref();
    return () => clearTimeout(timer);
  },
  random: () => Math.random(),
};

export function pause(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** A day of UTC, counted from 1970, as people write it. */
export const dateOfDay = (day: number): string => new Date(day * DAY_MS).toISOString().slice(0, 10);

/** How far another clock is at least ahead, if it read `theirMs` at some time between two readings of this one. */
export const leastSkew = (theirMs: number, beforeMs: number, afterMs: number): number =>
  theirMs - Math.min(Math.max(theirMs, beforeMs), afterMs);
