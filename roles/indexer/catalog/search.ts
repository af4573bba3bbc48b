import {
  asksForTimers,
  isListed,
  type RunFilter,
  type RunPage,
} from '../../../core/engine/inquiry/run-filter.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { RunRow } from '../fold/row.ts';
import type { Catalog } from './catalog.ts';
import { indexesFor, placeAt } from './postings.ts';

const DEFAULT_RUNS = 50;
/** A search gives up its turn after this many rows, and returns a cursor to go on from. */
const MAX_ROWS_READ = 4096;
const MAX_ROWS_AT_ONCE = 512;
const PROBED_ROWS = 16;

/** Reads the places in one index that come after `last`. */
type Walk = (index: string, last: string | undefined, limit: number) => Promise<string[]>;

const timeIn = (place: string): number => Number(place.slice(0, place.indexOf('.')));
const runIn = (place: string): string => place.slice(place.indexOf('.') + 1);
const cursorAt = (place: string): string => `${timeIn(place)}.${runIn(place)}`;

function isWanted(row: RunRow, filter: RunFilter): boolean {
  const { executor, damaged, wakeAfterMs = 0, wakeBeforeMs = Infinity } = filter;
  const wakeAtMs = Date.parse(row.wakeAt ?? '');
  return (
    isListed(row, filter) &&
    (executor === undefined || row.executor === executor) &&
    (damaged === undefined || damaged === (row.damage !== null)) &&
    (!asksForTimers(filter) || (wakeAtMs >= wakeAfterMs && wakeAtMs < wakeBeforeMs))
  );
}

/** One page of runs. It walks one index and checks the rest of the filter on the rows, so it costs no more as runs are added. */
export async function search(catalog: Catalog, filter: RunFilter): Promise<RunPage<RunRow>> {
  const { limit = DEFAULT_RUNS } = filter;
  const byTimer = asksForTimers(filter);
  const reverse = !byTimer && filter.order !== 'oldest';
  const [fromMs = 0, toMs = Number.MAX_SAFE_INTEGER] = byTimer
    ? [filter.wakeAfterMs, filter.wakeBeforeMs]
    : [filter.sinceMs, filter.untilMs];
  const [lowest, highest] = [placeAt(Math.ceil(fromMs)), placeAt(Math.ceil(toMs))];
  const walk: Walk = async (index, last, count) => {
    const above = !reverse && last && last > lowest ? last : lowest;
    const below = reverse && last && last < highest ? last : highest;
    const keys = await catalog.postings({
      above: index + above,
      below: index + below,
      reverse,
      limit: count,
    });
    return keys.map((key) => key.slice(index.length));
  };

  let last = await placeOf(catalog, filter.cursor);
  const index = await sparsest(indexesFor(filter), last, walk);
  const data: RunRow[] = [];
  for (
    let [read, count] = [0, limit + 1];
    read < MAX_ROWS_READ;
    read += count, count = Math.min(2 * count, MAX_ROWS_AT_ONCE)
  ) {
    const places = await walk(index, last, count);
    const rows = await catalog.rows(places.map(runIn));
    for (const [at, row] of rows.entries()) {
      const isMatch = row !== undefined && isWanted(row, filter);
      if (isMatch && data.length === limit) return { data, cursor: cursorAt(last as string) };
      if (isMatch) data.push(row);
      last = places[at];
    }
    if (places.length < count) return { data, cursor: null };
  }
  return { data, cursor: cursorAt(last as string) };
}

/** An executor's cursor is a bare id, so that a listing may begin there and go on here. */
async function placeOf(catalog: Catalog, cursor: string | undefined): Promise<string | undefined> {
  if (cursor === undefined) return undefined;
  if (/^\d/.test(cursor)) return placeAt(timeIn(cursor), runIn(cursor));
  const [row] = await catalog.rows([cursor]);
  if (row) return placeAt(Date.parse(row.createdAt), cursor);
  throw new FreeholdError('REQUEST_INVALID', 'The cursor is not one that this listing gave out.');
}

/** The index whose next few runs span the most time, and which therefore has the fewest rows to pass over. */
async function sparsest(indexes: string[], last: string | undefined, walk: Walk): Promise<string> {
  if (indexes.length === 1) return indexes[0] as string;
  const spans = await Promise.all(
    indexes.map(async (index) => {
      const places = await walk(index, last, PROBED_ROWS);
      const [first = '', end = ''] = [places[0], places.at(-1)];
      return places.length < PROBED_ROWS ? Infinity : Math.abs(timeIn(end) - timeIn(first));
    }),
  );
  return indexes[spans.indexOf(Math.max(...spans))] as string;
}
