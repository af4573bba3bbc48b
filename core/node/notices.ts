export interface Watch {
  /** Settles at the first notice, the deadline or an abort, whichever comes first. */
  readonly done: Promise<void>;
  stop(): void;
}

/** Lets callers wait for news under a key. Watch first and look afterwards, and no notice is missed. */
export class Notices {
  readonly #watchers = new Map<string, Set<() => void>>();

  watch(key: string, timeoutMs: number, signal: AbortSignal): Watch {
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers);
    let stop = (): void => undefined;
    const done = new Promise<void>((resolve) => {
      stop = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', stop);
        if (watchers.delete(stop) && watchers.size === 0) this.#watchers.delete(key);
        resolve();
      };
      const timer = setTimeout(stop, signal.aborted ? 0 : timeoutMs).unref();
    });
    signal.addEventListener('abort', stop);
    watchers.add(stop);
    return { done, stop };
  }

  notify(key: string): void {
    for (const stop of this.#watchers.get(key) ?? []) stop();
  }
}
