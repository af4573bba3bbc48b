import { WorkflowWorldError } from '@workflow/errors';
import type {
  Analytics,
  AnalyticsListRunsParams,
  AnalyticsRun,
  PaginatedResponse,
  PaginationOptions,
} from '@workflow/world';
import type { AnswerTo, Question, RunQuestion } from '../inquiry/questions.ts';
import { type ListedRun, msOf, type RunFilter } from '../inquiry/run-filter.ts';
import type { Call } from './calls.ts';

const DEFAULT_PAGE_ITEMS = 20;

type Kind = RunQuestion['about'];
type Item<About extends Kind> = AnswerTo<About>['data'][number];

function analyticsOf(run: ListedRun): AnalyticsRun {
  const { runId, status, deploymentId, specVersion, attributes, errorCode } = run;
  return {
    runId,
    status,
    deploymentId,
    specVersion,
    attributes,
    errorCode,
    workflowName: run.workflowId,
    createdAt: new Date(run.createdAt),
    updatedAt: new Date(run.updatedAt),
    startedAt: run.startedAt === null ? null : new Date(run.startedAt),
    completedAt: run.completedAt === null ? null : new Date(run.completedAt),
  };
}

function filterOf({
  workflowName,
  status,
  startTime,
  endTime,
  attributes,
}: AnalyticsListRunsParams): RunFilter {
  return {
    status,
    workflow: workflowName,
    attributes: Object.entries(attributes ?? {}),
    activeSinceMs: msOf(startTime),
    untilMs: msOf(endTime),
  };
}

const paginated = <T>({ data, cursor }: { data: T[]; cursor: string | null }): PaginatedResponse<T> => ({
  data,
  cursor,
  hasMore: cursor !== null,
});

/** The World's `analytics`, as questions that its executor passes to an indexer. */
export function createAnalytics(call: Call): Analytics {
  const ask = <Q extends Question>(question: Q): Promise<AnswerTo<Q['about']>> =>
    call('analytics', { question }) as Promise<AnswerTo<Q['about']>>;

  async function list<About extends Kind>(
    about: About,
    { runId, pagination, ...where }: { runId: string; pagination?: PaginationOptions } & RunQuestion['where'],
    ids?: readonly string[],
  ): Promise<PaginatedResponse<Item<About>>> {
    const page = await ask({ about, runId, where, pagination, ids: ids && [...ids] });
    return paginated<Item<About>>(page);
  }

  async function get<About extends Kind>(about: About, runId: string, id: string): Promise<Item<About>> {
    const [found] = (await list(about, { runId }, [id])).data;
    if (found) return found;
    throw new WorkflowWorldError(`${id} is not among the ${about} of ${runId}.`, { status: 404 });
  }

  return {
    runs: {
      get: async (runId) => analyticsOf(await ask({ about: 'run', runId })),
      async list(params = {}) {
        const { limit = DEFAULT_PAGE_ITEMS, cursor, sortOrder } = params.pagination ?? {};
        const order = sortOrder === 'asc' ? 'oldest' : 'newest';
        const filter = { ...filterOf(params), limit, cursor: cursor ?? undefined, order } as const;
        const page = await ask({ about: 'runs', filter });
        return paginated({ ...page, data: page.data.map(analyticsOf) });
      },
    },
    attributes: {
      list: async (params = {}) =>
        paginated(
          await ask({ about: 'attributes', filter: filterOf(params), pagination: params.pagination }),
        ),
    },
    steps: { get: (runId, id) => get('steps', runId, id), list: (params) => list('steps', params) },
    waits: { get: (runId, id) => get('waits', runId, id), list: (params) => list('waits', params) },
    hooks: {
      async get(hookId, params) {
        const runId = params?.runId ?? (await call('hooks.get', { hookId, resolveData: 'none' })).runId;
        return get('hooks', runId, hookId);
      },
      list: (params) => list('hooks', params),
    },
    events: {
      get: (runId, id) => get('events', runId, id),
      getMany: async (runId, ids) =>
        (await list('events', { runId, pagination: { limit: Math.max(1, ids.length) } }, ids)).data,
      list: (params) => list('events', params),
      listByCorrelationId: (params) => list('events', params),
    },
  };
}
