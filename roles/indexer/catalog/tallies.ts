// Counts for the overview. Each is a sum over rows, so taking a row out undoes it exactly, in any order.
import { runStatus } from '../../../core/engine/inquiry/run-filter.ts';
import { padded } from '../../../core/journal/disk.ts';
import type { RunRow } from '../fold/row.ts';

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
const BUCKETS_PER_OCTAVE = 8;
export const MAX_COUNTERS = 4 + 54 * BUCKETS_PER_OCTAVE;

const STANDINGS = [...runStatus.options, 'damaged'] as const;
const FLOWS = ['started', 'completed', 'failed', 'cancelled'] as const;

export type Standings = Record<(typeof STANDINGS)[number], number>;
export type Flow = Record<(typeof FLOWS)[number], number> & {
  /** From creation to completion. Each is the upper edge of its bucket, which is 9% wide. */
  latencyMs: Record<'p50' | 'p90' | 'p99', number> | null;
};

export const ALL_RUNS = 'runs';
export const WORKFLOWS = 'workflow ';
export const periodAt = (grainMs: number, ms: number): string =>
  `${grainMs} ${padded(Math.max(0, Math.floor(ms / grainMs)))}`;

/** The counters to which a row adds one. */
export function countersOf(row: RunRow): [tally: string, counter: number][] {
  const standing = STANDINGS.indexOf(row.damage ? 'damaged' : row.status);
  const counters: [string, number][] = [
    [ALL_RUNS, standing],
    [WORKFLOWS + row.workflow, standing],
  ];
  const [createdAtMs, endedAtMs] = [Date.parse(row.createdAt), Date.parse(row.completedAt ?? '')];
  for (const grainMs of [MINUTE_MS, HOUR_MS]) {
    counters.push([periodAt(grainMs, createdAtMs), FLOWS.indexOf('started')]);
    if (row.status === 'pending' || row.status === 'running') continue;
    const period = periodAt(grainMs, endedAtMs);
    counters.push([period, FLOWS.indexOf(row.status)]);
    const bucket = Math.ceil(BUCKETS_PER_OCTAVE * Math.log2(endedAtMs - createdAtMs + 1));
    if (row.status === 'completed') counters.push([period, FLOWS.length + bucket]);
  }
  return counters;
}

export function sum(...tallies: number[][]): number[] {
  const length = tallies.reduce((longest, each) => Math.max(longest, each.length), 0);
  return Array.from({ length }, (_, at) => tallies.reduce((total, each) => total + (each[at] ?? 0), 0));
}

const named = <N extends string>(names: readonly N[], counts: number[]): Record<N, number> =>
  Object.fromEntries(names.map((name, at) => [name, counts[at] ?? 0])) as Record<N, number>;

export const standingsIn = (counts: number[]): Standings => named(STANDINGS, counts);

export function flowIn(counts: number[]): Flow {
  const flows = named(FLOWS, counts);
  const percentile = (share: number): number => {
    let seen = 0;
    const bucket = counts
      .slice(FLOWS.length)
      .findIndex((count) => (seen += count) >= share * flows.completed);
    return Math.floor(2 ** (bucket / BUCKETS_PER_OCTAVE)) - 1;
  };
  const latencyMs = { p50: percentile(0.5), p90: percentile(0.9), p99: percentile(0.99) };
  return { ...flows, latencyMs: flows.completed > 0 ? latencyMs : null };
}
