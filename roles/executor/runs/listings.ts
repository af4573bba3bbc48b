import type { Hook, PaginatedResponse, WorkflowRun } from '@workflow/world';
import type { Follower } from '../../../core/coordination/follower.ts';
import { CALLS, type Pagination, type Params } from '../../../core/engine/world/calls.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import type { Scan } from '../../../core/journal/tables.ts';
import { codeOf, messageOf } from '../../../core/node/errors.ts';
import { validate } from '../../../core/node/http.ts';
import type { Logger } from '../../../core/node/node.ts';
import { present } from '../circle/hook-directory.ts';
import type { Links } from '../circle/links.ts';
import type { HookTokens } from './hook-tokens.ts';
import { limitOf, newestFirst, PAGE_BYTES, payloadBytes } from './paging.ts';
import type { RunCalls } from './run-calls.ts';
import { hookNotFound } from './transitions.ts';

/** A filtered listing gives up its turn after this many rows, and returns a cursor to go on from. */
const MAX_ROWS_SCANNED = 10_000;
const SCAN_ROWS = 100;
const CATCH_UP_MS = 1000;
const DAMAGED = /^(JOURNAL_CORRUPT|RUN_HALTED|(BLOCK|BLOB|KEY)_UNAVAILABLE)$/;

export interface ListingParts {
  log: Logger;
  journals: Journals;
  follower: Follower;
  links: Links;
  tokens: HookTokens;
  calls: RunCalls;
}

export type RunFilter = Omit<Params<'runs.list'>, 'workflowName'> & {
  /** Sees each run without its payloads. */
  isWanted: (run: WorkflowRun) => boolean;
  /** Shows `isWanted` a failed run with them. */
  readsErrors?: boolean;
};

/** Reads that span the runs of the circle. */
export class Listings {
  readonly #parts: ListingParts;

  constructor(parts: ListingParts) {
    this.#parts = parts;
    parts.links.serve('hooks.getHere', (params) => this.#hookHere(validate(CALLS['hooks.get'], params)));
    parts.links.serve('hooks.listHere', (params) => this.#hooksHere(validate(CALLS['hooks.list'], params)));
  }

  async runs({
    status,
    isWanted,
    readsErrors,
    pagination,
    resolveData,
  }: RunFilter): Promise<PaginatedResponse<WorkflowRun>> {
    const { log, journals, follower, calls } = this.#parts;
    await follower.catchUp(CATCH_UP_MS);
    const rows = async (scan: Scan): Promise<{ key: string }[]> =>
      (await journals.ids(scan)).map((key) => ({ key }));
    return scanPage(rows, newestFirst(pagination), async ({ key: runId }) => {
      try {
        let run = await calls['runs.get']({ runId, resolveData: 'none' });
        if (readsErrors && run.status === 'failed') run = await calls['runs.get']({ runId });
        if (!(status?.includes(run.status) ?? true) || !isWanted(run)) return undefined;
        return resolveData === 'none' ? run : await calls['runs.get']({ runId, resolveData });
      } catch (error) {
        if (codeOf(error) === 'RUN_NOT_FOUND') return undefined;
        // One damaged journal must not hide every other run. Asking for it by id gives the error.
        if (!DAMAGED.test(codeOf(error) ?? '')) throw error;
        log.error({ runId, code: codeOf(error) }, messageOf(error));
        return undefined;
      }
    });
  }

  /** Only a run's leader knows its hooks by id, so every executor is asked. */
  async hook(params: Params<'hooks.get'>): Promise<Hook> {
    const hook =
      (await this.#hookHere(params)) ??
      (await this.#askOthers<Hook | undefined>('hooks.getHere', params)).find(Boolean);
    if (!hook) throw hookNotFound();
    return hook;
  }

  async hooks(params: Params<'hooks.list'>): Promise<PaginatedResponse<Hook>> {
    const ours = await this.#hooksHere(params);
    const theirs = await this.#askOthers<PaginatedResponse<Hook>>('hooks.listHere', params);
    if (theirs.length === 0) return ours;

    const pages = [ours, ...theirs];
    const direction = params.pagination?.sortOrder === 'desc' ? -1 : 1;
    const compare = (a: string, b: string): number => direction * (Number(a > b) - Number(a < b));
    const keyOf = ({ hookId, runId }: Hook): string => `${hookId} ${runId}`;
    // Beyond the first page that was cut short, something may be missing.
    const [horizon] = pages
      .flatMap(({ hasMore, cursor }) => (hasMore && cursor ? [cursor] : []))
      .sort(compare);
    const known = pages
      .flatMap(({ data }) => data)
      .filter((hook) => horizon === undefined || compare(keyOf(hook), horizon) <= 0)
      .sort((a, b) => compare(keyOf(a), keyOf(b)));
    const data = known.slice(0, limitOf(params.pagination));
    const last = data.at(-1);
    const cursor = last && data.length < known.length ? keyOf(last) : (horizon ?? null);
    return { data, cursor, hasMore: cursor !== null };
  }

  #hookHere({ hookId, resolveData }: Params<'hooks.get'>): Promise<Hook | undefined> {
    return this.#parts.tokens.withHook(hookId, (holder) => present(holder, resolveData));
  }

  #hooksHere({ pagination, resolveData }: Params<'hooks.list'>): Promise<PaginatedResponse<Hook>> {
    const { tokens } = this.#parts;
    return scanPage(
      (scan) => tokens.candidates(scan),
      pagination,
      ({ value }) => tokens.withFirstHolder([value], (holder) => present(holder, resolveData)),
    );
  }

  #askOthers<T>(method: string, params: object): Promise<T[]> {
    const { links } = this.#parts;
    return Promise.all(links.reachable.map((peer) => links.call(peer, method, params) as Promise<T>));
  }
}

/** One page across runs, from a table whose keys are the cursors. `show` returns undefined to skip a row. */
async function scanPage<Row extends { key: string }, T extends object>(
  scan: (scan: Scan) => Promise<Row[]>,
  pagination: Pagination,
  show: (row: Row) => Promise<T | undefined>,
): Promise<PaginatedResponse<T>> {
  const data: T[] = [];
  let bytes = 0;
  let cursor = pagination?.cursor ?? undefined;
  for (let scanned = 0; scanned < MAX_ROWS_SCANNED; scanned += SCAN_ROWS) {
    const rows = await scan({ after: cursor, reverse: pagination?.sortOrder === 'desc', limit: SCAN_ROWS });
    for (const row of rows) {
      const item = await show(row);
      if (item && (data.length === limitOf(pagination) || bytes >= PAGE_BYTES))
        return { data, cursor: cursor ?? null, hasMore: true };
      if (item) data.push(item);
      bytes += item ? payloadBytes(item) : 0;
      cursor = row.key;
    }
    if (rows.length < SCAN_ROWS) return { data, cursor: null, hasMore: false };
  }
  return { data, cursor: cursor ?? null, hasMore: true };
}
