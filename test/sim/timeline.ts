interface Event {
  atMs: number;
  task: (() => void) | undefined;
}

/** Resolves once every promise that can settle has: Node drains its microtasks before the next tick. */
const quiet = () => new Promise<void>((resolve) => process.nextTick(resolve));

/** True time. Events run one at a time, and those due together in the order in which they were made. */
export class Timeline {
  nowMs = 0;
  /** The next is last. */
  readonly #events: Event[] = [];

  /** Returns the function that cancels it. */
  after(delayMs: number, task: () => void) {
    const event: Event = { atMs: this.nowMs + delayMs, task };
    let [low, high] = [0, this.#events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#events[middle]!.atMs > event.atMs) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, event);
    return () => void (event.task = undefined);
  }

  /** Whether `isDone` came true in time. */
  async runUntil(isDone: () => boolean, withinMs: number) {
    const endMs = this.nowMs + withinMs;
    await Promise.resolve().then(quiet);
    while (!isDone()) {
      if ((this.#events.at(-1)?.atMs ?? Infinity) > endMs) {
        this.nowMs = endMs;
        return false;
      }
      const { atMs, task } = this.#events.pop()!;
      if (!task) continue;
      this.nowMs = atMs;
      task();
      await quiet();
    }
    return true;
  }
}
