import {
  eventIdToSlot,
  isTerminalWorkflowRunStatus,
  type PaginatedResponse,
  type WorkflowRun,
} from '@workflow/world';
import type { Pagination, Params, ResolveData, Results } from '../../../core/engine/world/calls.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import type { Endings } from './endings.ts';
import type { OpenRun, OpenRuns } from './open-runs.ts';
import { limitOf, newestFirst, pageOf, slotOf, slotsAfter } from './paging.ts';
import { Presenter } from './presenter.ts';

export interface QueryParts {
  runs: OpenRuns;
  endings: Endings;
}

/** Reads the runs that are held here. Nothing is returned before it is durable. */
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

  listHooksOf({
    runId,
    pagination,
    resolveData,
  }: Params<'hooks.list'> & { runId: string }): Promise<Results['hooks.list']> {
    return this.read(runId, resolveData, (presenter, run) =>
      pageOfEntries(run, pagination, limitOf(pagination), ({ op }) => {
        const hook = op.type === 'hook.await' && run.view.hooks.get(op.id);
        return hook && run.view.holdsToken(hook, Date.now()) ? () => presenter.hook(hook) : undefined;
      }),
    );
  }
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
