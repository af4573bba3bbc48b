import type { Lane } from './lanes.ts';

/** Counts the runs that were ready but had to wait on disk, for want of room or of a host. */
export class Backlog {
  readonly #counts = new Map<Lane, number>();

  get total(): number {
    return [...this.#counts.values()].reduce((sum, count) => sum + count, 0);
  }

  of(lane: Lane): number {
    return this.#counts.get(lane) ?? 0;
  }

  add(lane: Lane): void {
    this.#counts.set(lane, this.of(lane) + 1);
  }

  drained(lane: Lane, count: number): void {
    if (count >= this.of(lane)) this.#counts.delete(lane);
    else this.#counts.set(lane, this.of(lane) - count);
  }
}
