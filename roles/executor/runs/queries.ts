import {
  eventIdToSlot,
  isTerminalWorkflowRunStatus,
  type PaginatedResponse,
  type WorkflowRun,
} from '@workflow/world';
import type { Pagination, Params, ResolveData, Results } from '../../../core/engine/world/calls.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import type { Scan } from '../../../core/journal/tables.ts';
import { codeOf, FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Logger } from '../../../core/node/node.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import type { Endings } from './endings.ts';
import type { Holder, HookTokens } from './hook-tokens.ts';
import type { OpenRun, OpenRuns } from './open-runs.ts';
import { limitOf, PAGE_BYTES, pageOf, payloadBytes, slotOf, slotsAfter } from './paging.ts';
import { Presenter } from './presenter.ts';
import { hookNotFound } from './transitions.ts';

/** A filtered listing gives up its turn after this many rows, and returns a cursor to go on from. */
const MAX_ROWS_SCANNED = 10_000;
const SCAN_ROWS = 100;

export interface QueryParts {
  log: Logger;
  journals: Journals;
  runs: OpenRuns;
  tokens: HookTokens;
  endings: Endings;
}

export type RunFilter = Omit<Params<'runs.list'>, 'workflowName'> & {
  isWanted?: (workflowName: string) => boolean;
};

/** Reads runs and their parts. Nothing is returned before it is durable. */
export class Queries {
  readonly #parts: QueryParts;

  constructor(parts: QueryParts) {
    this.#parts = parts;
  }

  read<T>(
    runId: string,
    resolveData: ResolveData,
    show: (presenter: Presenter, run: OpenRun) => Promise<T> | T,
  ): Promise<T> {
    return this.#parts.runs.use(runId, async (run) => {
      const shown = await show(new Presenter(run, resolveData), run);
      await run.journal.durable();
      return shown;
    });
  }

  async getRun({ runId, resolveData }: Params<'runs.get'>): Promise<WorkflowRun> {
    const summary = resolveData === 'none' ? await this.#parts.runs.summaryOf(runId) : undefined;
    return summary ?? this.read(runId, resolveData, (presenter) => presenter.run());
  }

  /** Holds no journal open while it waits. */
  async waitForEnd(
    { runId, resolveData, waitMs }: Params<'runs.wait'>,
    signal: AbortSignal,
  ): Promise<WorkflowRun> {
    const watch = this.#parts.endings.watch(runId, waitMs, signal);
    try {
      const { status } = await this.getRun({ runId, resolveData: 'none' });
      if (!isTerminalWorkflowRunStatus(status)) await watch.done;
      return await this.getRun({ runId, resolveData });
    } finally {
      watch.stop();
    }
  }

  listRuns({
    status,
    isWanted,
    pagination,
    resolveData,
  }: RunFilter): Promise<PaginatedResponse<WorkflowRun>> {
    const rows = async (scan: Scan): Promise<{ key: string }[]> =>
      (await this.#parts.journals.ids(scan)).map((key) => ({ key }));
    return scanPage(rows, newestFirst(pagination), async ({ key: runId }) => {
      try {
        const run = await this.getRun({ runId, resolveData: 'none' });
        if (!(status?.includes(run.status) ?? true) || !(isWanted?.(run.workflowName) ?? true))
          return undefined;
        return resolveData === 'none' ? run : await this.getRun({ runId, resolveData });
      } catch (error) {
        // One damaged journal must not hide every other run. Asking for it by id gives the error.
        if (!/^(RUN_NOT_FOUND|JOURNAL_CORRUPT|(BLOCK|BLOB|KEY)_UNAVAILABLE)$/.test(codeOf(error) ?? ''))
          throw error;
        if (codeOf(error) !== 'RUN_NOT_FOUND')
          this.#parts.log.error({ runId, code: codeOf(error) }, messageOf(error));
        return undefined;
      }
    });
  }

  getStep({ runId, stepId, resolveData }: Params<'steps.get'>): Promise<Results['steps.get']> {
    return this.read(runId, resolveData, (presenter, { view }) => {
      const step = view.steps.get(stepId);
      if (!step) throw new FreeholdError('ENTITY_NOT_FOUND', `Step ${stepId} of ${runId} was not found.`);
      return presenter.step(step);
    });
  }

  listSteps({ runId, pagination, resolveData }: Params<'steps.list'>): Promise<Results['steps.list']> {
    return this.read(runId, resolveData, (presenter, run) =>
      pageOfEntries(run, newestFirst(pagination), limitOf(pagination), ({ op }) => {
        const step = op.type === 'step.call' && run.view.steps.get(op.id);
        return step ? () => presenter.step(step) : undefined;
      }),
    );
  }

  getEvent({ runId, eventId, resolveData }: Params<'events.get'>): Promise<Results['events.get']> {
    return this.read(runId, resolveData, (presenter) => presenter.event(eventIdToSlot(eventId) ?? 0));
  }

  listEvents({
    runId,
    correlationId,
    pagination,
    resolveData,
  }: Params<'events.list'>): Promise<Results['events.list']> {
    return this.read(runId, resolveData, (presenter, run) =>
      pageOfEntries(run, pagination, limitOf(pagination, Infinity), ({ op }, slot) => {
        const id = op.type === 'attributes.set' ? op.call?.id : 'id' in op ? op.id : undefined;
        return correlationId === undefined || correlationId === id
          ? () => presenter.event(slot, true)
          : undefined;
      }),
    );
  }

  getHook({ hookId, resolveData }: Params<'hooks.get'>): Promise<Results['hooks.get']> {
    return this.#parts.tokens.withHook(hookId, (holder) => presentHook(holder, resolveData));
  }

  async getHookByToken({
    token,
    resolveData,
  }: Params<'hooks.getByToken'>): Promise<Results['hooks.getByToken']> {
    const { tokens } = this.#parts;
    // An erased run no longer knows the token that it retains.
    return {
      ...(await tokens.withHolder(tokens.hash(token), (holder) => presentHook(holder, resolveData))),
      token,
    };
  }

  listHooks({ runId, pagination, resolveData }: Params<'hooks.list'>): Promise<Results['hooks.list']> {
    const { tokens } = this.#parts;
    if (runId === undefined) {
      return scanPage(
        (scan) => tokens.candidates(scan),
        pagination,
        ({ value }) =>
          tokens.withFirstHolder([value], async (holder) => holder && presentHook(holder, resolveData)),
      );
    }
    return this.read(runId, resolveData, (presenter, run) =>
      pageOfEntries(run, pagination, limitOf(pagination), ({ op }) => {
        const hook = op.type === 'hook.await' && run.view.hooks.get(op.id);
        return hook && run.view.holdsToken(hook, Date.now()) ? () => presenter.hook(hook) : undefined;
      }),
    );
  }
}

function newestFirst(pagination: Pagination): Pagination {
  return { ...pagination, sortOrder: pagination?.sortOrder ?? 'desc' };
}

function presentHook(holder: Holder | undefined, resolveData: ResolveData): Promise<Results['hooks.get']> {
  if (!holder) return Promise.reject(hookNotFound());
  return new Presenter(holder.run, resolveData).hook(holder.hook);
}

function pageOfEntries<T extends object>(
  { view: { events } }: OpenRun,
  pagination: Pagination,
  limit: number,
  present: (entry: Entry, slot: number) => (() => Promise<T>) | undefined,
): Promise<PaginatedResponse<T>> {
  const slots = slotsAfter(slotOf(pagination?.cursor), events.length, pagination?.sortOrder === 'desc');
  return pageOf(slots, limit, (slot) => present(events[slot - 1] as Entry, slot));
}

/** One page across runs, from a table whose keys are the cursors. `present` returns undefined to skip a row. */
async function scanPage<Row extends { key: string }, T extends object>(
  scan: (scan: Scan) => Promise<Row[]>,
  pagination: Pagination,
  present: (row: Row) => Promise<T | undefined>,
): Promise<PaginatedResponse<T>> {
  const data: T[] = [];
  let bytes = 0;
  let cursor = pagination?.cursor ?? undefined;
  for (let scanned = 0; scanned < MAX_ROWS_SCANNED; scanned += SCAN_ROWS) {
    const rows = await scan({ after: cursor, reverse: pagination?.sortOrder === 'desc', limit: SCAN_ROWS });
    for (const row of rows) {
      const item = await present(row);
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
