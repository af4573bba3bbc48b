const MAX_STRANGERS = 1024;
/** Room for the longest chain of rosters. */
const MAX_BYTES_EACH = 4 * 1024 * 1024;
const MAX_BYTES_IN_ALL = 64 * 1024 * 1024;
/** What an ordinary introduction takes. Up to here, the greed of others is not held against a stranger. */
const MODEST_BYTES = 64 * 1024;

export interface Stranger {
  received(bytes: number): void;
  /** It has gone, or has shown who it is. */
  leave: () => void;
}

/** Bounds the time and memory that connections may take before they have shown who they are. */
export class Strangers {
  readonly #deadlineMs: number;
  readonly #waiting = new Set<() => void>();
  #bytes = 0;

  constructor(deadlineMs: number) {
    this.#deadlineMs = deadlineMs;
  }

  enter(hangUp: () => void): Stranger {
    let bytes = 0;
    const leave = (): void => {
      clearTimeout(deadline);
      if (this.#waiting.delete(turnAway)) this.#bytes -= bytes;
    };
    const turnAway = (): void => {
      leave();
      hangUp();
    };
    const deadline = setTimeout(turnAway, this.#deadlineMs).unref();
    // The oldest makes room. Refusing the newest would let idle strangers keep every customer out.
    if (this.#waiting.size >= MAX_STRANGERS) this.#waiting.values().next().value?.();
    this.#waiting.add(turnAway);
    const received = (more: number): void => {
      if (!this.#waiting.has(turnAway)) return;
      bytes += more;
      this.#bytes += more;
      if (bytes > (this.#bytes > MAX_BYTES_IN_ALL ? MODEST_BYTES : MAX_BYTES_EACH)) turnAway();
    };
    return { received, leave };
  }

  close(): void {
    for (const turnAway of this.#waiting) turnAway();
  }
}
