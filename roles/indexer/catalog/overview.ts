import type { Catalog } from './catalog.ts';
import {
  ALL_RUNS,
  type Flow,
  flowIn,
  HOUR_MS,
  MINUTE_MS,
  periodAt,
  type Standings,
  standingsIn,
  sum,
} from './tallies.ts';

/** Each range is so many bars, of so many periods. */
export const RANGES = {
  '15m': { grainMs: MINUTE_MS, periods: 1, bars: 15 },
  '1h': { grainMs: MINUTE_MS, periods: 1, bars: 60 },
  '24h': { grainMs: HOUR_MS, periods: 1, bars: 24 },
  '7d': { grainMs: HOUR_MS, periods: 4, bars: 42 },
  '30d': { grainMs: HOUR_MS, periods: 24, bars: 30 },
};
export type Range = keyof typeof RANGES;

export interface Overview {
  /** Of all runs, however old. */
  runs: Standings;
  workflows: (Standings & { workflow: string })[];
  total: Flow;
  barMs: number;
  bars: (Flow & { fromMs: number })[];
}

/** The last bar is the one that holds `untilMs`. */
export async function overviewOf(catalog: Catalog, range: Range, untilMs: number): Promise<Overview> {
  const { grainMs, periods, bars: count } = RANGES[range];
  const barMs = grainMs * periods;
  const firstMs = Math.max(0, Math.floor(untilMs / barMs) - count + 1) * barMs;
  const starts = Array.from({ length: count }, (_, bar) => firstMs + bar * barMs);
  const barAt = async (fromMs: number): Promise<number[]> => {
    const names = Array.from({ length: periods }, (_, at) => periodAt(grainMs, fromMs + at * grainMs));
    return sum(...(await catalog.tallies(names)));
  };
  const [[all = []], workflows, bars] = await Promise.all([
    catalog.tallies([ALL_RUNS]),
    catalog.workflows(),
    Promise.all(starts.map(barAt)),
  ]);
  return {
    runs: standingsIn(all),
    workflows: workflows.map(({ workflow, counts }) => ({ workflow, ...standingsIn(counts) })),
    total: flowIn(sum(...bars)),
    barMs,
    bars: bars.map((counts, bar) => ({ fromMs: starts[bar] ?? 0, ...flowIn(counts) })),
  };
}
