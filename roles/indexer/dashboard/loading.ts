import { useEffect, useRef, useState } from 'preact/hooks';
import { ApiError, ask } from './api.ts';
import { changes } from './live.ts';
import { type Query, withQuery } from './query.ts';

const RETRY_MS = 2000;
const PASSING = new Set(['UNREACHABLE', 'NO_INDEXER', 'INDEX_NOT_READY', 'RATE_LIMITED', 'SHUTTING_DOWN']);

export interface Loaded<T> {
  data?: T | undefined;
  error?: ApiError | undefined;
}

export interface Refresh {
  /** Load again when this run changes, or with `true` when any does. */
  on?: string | true;
  /** Load again this long after the last time, whatever has changed. */
  everyMs?: number;
}

/** The least time between two loads: short for one run, which is cheap, and longer for what spans them all. */
const pauseFor = ({ on }: Refresh): number => (on === true ? 400 : 50);

/** Loads whenever `key` changes, and keeps it fresh. An answer that says nothing new leaves the old object in place. */
export function useLoaded<T>(
  key: string,
  load: (before: T | undefined) => Promise<T>,
  refresh: Refresh = {},
): Loaded<T> {
  const [state, setState] = useState<Loaded<T> & { key?: string }>({});
  const latest = useRef(load);
  latest.current = load;
  useEffect(() => {
    let data: T | undefined;
    let timer: ReturnType<typeof setTimeout> | undefined;
    let [isOver, isBusy, isStale] = [false, false, false];
    async function reload(): Promise<void> {
      isStale = true;
      if (isBusy) return;
      clearTimeout(timer);
      [isBusy, isStale] = [true, false];
      let error: ApiError | undefined;
      try {
        data = await latest.current(data);
      } catch (thrown) {
        error =
          thrown instanceof ApiError
            ? thrown
            : new ApiError('INTERNAL', "The indexer's answer made no sense.");
      }
      if (isOver) return;
      setState({ key, data, error });
      await new Promise((resolve) => setTimeout(resolve, pauseFor(refresh)));
      isBusy = false;
      const waitMs = isStale ? 0 : error && PASSING.has(error.code) ? RETRY_MS : refresh.everyMs;
      if (waitMs !== undefined && !isOver)
        timer = setTimeout(() => void (document.hidden || reload()), waitMs);
    }
    void reload();
    const { on, everyMs } = refresh;
    const stop = changes.watch((runs) => {
      const isTouched = runs
        ? (on === true && runs.length > 0) || runs.some((runId) => runId === on)
        : (on ?? everyMs);
      if (isTouched) void reload();
    });
    return () => {
      isOver = true;
      clearTimeout(timer);
      stop();
    };
  }, [key]);
  return state.key === key ? state : {};
}

export const keptIfSame = <T>(before: T | undefined, now: T): T =>
  before !== undefined && JSON.stringify(before) === JSON.stringify(now) ? before : now;

export function useAnswer<T>(path: string, query: Query = {}, refresh?: Refresh): Loaded<T> {
  return useLoaded<T>(
    withQuery(path, query),
    async (before) => keptIfSame(before, await ask<T>(path, query)),
    refresh,
  );
}

/** The time, for what counts up while it lasts. */
export function useNow(isTicking = true): number {
  const [, tick] = useState(0);
  useEffect(() => {
    const timer = isTicking ? setInterval(() => tick((count) => count + 1), 1000) : undefined;
    return () => clearInterval(timer);
  }, [isTicking]);
  return Date.now();
}
