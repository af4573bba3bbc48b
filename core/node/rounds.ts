/**
 * Shares one task among many callers, one round at a time. A caller is served by a round that starts
 * after it asked, never by one already under way. Group commit is this with an fsync for the task.
 */
export class Rounds {
  readonly #task: () => Promise<void>;
  #current: Promise<void> | undefined;
  #next: Promise<void> | undefined;

  constructor(task: () => Promise<void>) {
    this.#task = task;
  }

  request(): Promise<void> {
    const start = (): Promise<void> => {
      this.#next = undefined;
      return (this.#current = this.#task());
    };
    return (this.#next ??= (this.#current ?? Promise.resolve()).then(start, start));
  }

  /** The last round asked for so far. */
  get latest(): Promise<void> {
    return this.#next ?? this.#current ?? Promise.resolve();
  }
}
