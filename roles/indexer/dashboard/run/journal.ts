import { useMemo, useState } from 'preact/hooks';
import type { RunDetail } from '../../api/schemas.ts';
import type { ShownEntry } from '../../fold/shown.ts';
import { ApiError, ask, runPath } from '../api.ts';
import { keptIfSame, type Loaded, useLoaded } from '../loading.ts';

const PAGE_ENTRIES = 1000;
const ENTRIES_AT_FIRST = 10_000;

/** A run, and the first of the entries that it had then. */
export interface Journal {
  run: RunDetail;
  entries: ShownEntry[];
}

/** Follows a run, fetching only what is new. It has the entries up to `wanted` at least, and `more` doubles them. */
export function useJournal(runId: string, wanted: number): Loaded<Journal> & { more: () => void } {
  const [allowed, allow] = useState(useMemo(() => Math.max(ENTRIES_AT_FIRST, wanted + 1), []));
  async function load(before: Journal | undefined): Promise<Journal> {
    const run = keptIfSame(before?.run, await ask<RunDetail>(runPath(runId)));
    if (run.runId !== runId) throw new ApiError('RUN_NOT_FOUND', 'The indexer answered with another run.');
    if (run === before?.run) return before;
    // A closure may have dropped entries that were shown, and pruning blanks parts of them.
    let entries =
      before?.run.epoch === run.epoch && before.run.pruned === run.pruned
        ? before.entries.slice(0, run.entries)
        : [];
    for (const end = Math.min(run.entries, allowed); entries.length < end;) {
      const query = { cursor: entries.length, limit: Math.min(PAGE_ENTRIES, end - entries.length) };
      const { data } = await ask<{ data: ShownEntry[] }>(runPath(runId, '/entries'), query);
      if (data.length === 0) break;
      entries = entries.concat(data);
    }
    return { run, entries };
  }
  return { ...useLoaded(`${runId} ${allowed}`, load, { on: runId }), more: () => allow(2 * allowed) };
}
