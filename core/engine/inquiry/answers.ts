// The rows of the SDK's analytics, which hold no payload and so need only the keys to a run's structure.
import {
  type AnalyticsAttributeKey,
  type AnalyticsEvent,
  type AnalyticsHook,
  type AnalyticsStep,
  type AnalyticsWait,
  slotToEventId,
} from '@workflow/world';
import type { RunView } from '../../journal/run-view.ts';
import { FreeholdError } from '../../node/errors.ts';
import type { Operation } from '../../protocol/entry.ts';
import { deploymentIdOf } from '../../protocol/manifest.ts';
import type { AnswerTo, Paging, RunQuestion } from './questions.ts';
import { MAX_LISTED_RUNS, type RunFilter, type RunPage } from './run-filter.ts';

const DEFAULT_PAGE_ITEMS = 20;
const MAX_RUNS_COUNTED = 25_000;

const dateOf = (ms: number | null | undefined): Date | null => (typeof ms === 'number' ? new Date(ms) : null);

const EVENT_TYPES: Partial<Record<Operation['type'], AnalyticsEvent['eventType']>> = {
  'run.start': 'run_created',
  'run.begin': 'run_started',
  'attributes.set': 'attr_set',
  'step.call': 'step_created',
  'step.begin': 'step_started',
  'step.end': 'step_completed',
  'sleep.begin': 'wait_created',
  'sleep.end': 'wait_completed',
  'hook.await': 'hook_created',
  'hook.conflict': 'hook_conflict',
  'hook.receive': 'hook_received',
  'hook.dispose': 'hook_disposed',
};

function eventTypeOf(op: Operation): AnalyticsEvent['eventType'] {
  if (op.type === 'run.end') return `run_${op.outcome.type}`;
  if (op.type === 'step.error') return op.willRetry ? 'step_retrying' : 'step_failed';
  return EVENT_TYPES[op.type] ?? 'noop';
}

function eventsIn({ events, start, steps }: RunView, runId: string): AnalyticsEvent[] {
  const { workflow, code, specVersion } = start.op.manifest.body;
  const ofRun = { runId, workflowName: workflow, deploymentId: deploymentIdOf(code), specVersion };
  return events.map(({ at, op }, index) => {
    const correlationId = 'id' in op ? op.id : op.type === 'attributes.set' ? (op.call?.id ?? null) : null;
    return {
      ...ofRun,
      eventId: slotToEventId(index + 1),
      eventType: eventTypeOf(op),
      correlationId,
      entityId: correlationId,
      stepName: steps.get(correlationId ?? '')?.call.op.name ?? null,
      runCreatedAt: new Date(start.at.physicalMs),
      createdAt: new Date(at.physicalMs),
      ...(op.type === 'sleep.begin' && { resumeAt: new Date(op.wakeAtMs) }),
      ...(op.type === 'step.error' && { retryAfter: dateOf(op.retryAtMs) }),
      ...(op.type === 'hook.await' && { isWebhook: op.webhook, isSystem: op.system }),
      ...(op.type === 'run.end' && op.outcome.type === 'failed' && { errorCode: op.outcome.errorCode }),
    };
  });
}

function stepsIn({ steps }: RunView, runId: string): AnalyticsStep[] {
  return [...steps.values()].map(({ call, status, attempt, startedAtMs, updatedAtMs, lastError }) => ({
    runId,
    stepId: call.op.id,
    stepName: call.op.name,
    status,
    attempt,
    createdAt: new Date(call.at.physicalMs),
    updatedAt: new Date(updatedAtMs),
    startedAt: dateOf(startedAtMs),
    completedAt: status === 'completed' || status === 'failed' ? new Date(updatedAtMs) : null,
    retryAfter: status === 'pending' ? dateOf(lastError?.op.retryAtMs) : null,
  }));
}

function waitsIn({ sleeps }: RunView, runId: string): AnalyticsWait[] {
  return [...sleeps.values()].map(({ begin, endedAtMs }) => ({
    runId,
    waitId: begin.op.id,
    status: endedAtMs === undefined ? 'waiting' : 'completed',
    resumeAt: new Date(begin.op.wakeAtMs),
    createdAt: new Date(begin.at.physicalMs),
    updatedAt: new Date(endedAtMs ?? begin.at.physicalMs),
    completedAt: dateOf(endedAtMs),
  }));
}

function hooksIn({ events }: RunView, runId: string): AnalyticsHook[] {
  const hooks = new Map<string, AnalyticsHook>();
  for (const { at, op } of events) {
    const now = new Date(at.physicalMs);
    const note = (hookId: string, change: Pick<AnalyticsHook, 'status'> & Partial<AnalyticsHook>): unknown =>
      hooks.set(hookId, { runId, hookId, createdAt: now, ...hooks.get(hookId), updatedAt: now, ...change });
    if (op.type === 'hook.await')
      note(op.id, { status: 'created', isWebhook: op.webhook, isSystem: op.system });
    if (op.type === 'hook.conflict') note(op.id, { status: 'conflict' });
    if (op.type === 'hook.receive') note(op.id, { status: 'received', receivedAt: now });
    if (op.type === 'hook.dispose') note(op.id, { status: 'disposed', disposedAt: now });
  }
  return [...hooks.values()];
}

/** The items are in ascending order, and a cursor is the id of the last one seen. */
function pageOf<T>(
  all: T[],
  idOf: (item: T) => string,
  { limit = DEFAULT_PAGE_ITEMS, cursor, sortOrder }: Paging,
  isWanted: (item: T) => boolean = () => true,
): RunPage<T> {
  const ordered = sortOrder === 'desc' ? all.toReversed() : all;
  const last = cursor ? ordered.findIndex((item) => idOf(item) === cursor) : -1;
  if (cursor && last < 0)
    throw new FreeholdError('REQUEST_INVALID', 'The cursor is not one that this listing gave out.');
  const rest = ordered.slice(last + 1).filter(isWanted);
  const data = rest.slice(0, limit);
  return { data, cursor: rest.length > limit ? idOf(data.at(-1) as T) : null };
}

export function answerAboutRun(asked: RunQuestion, view: RunView): AnswerTo<RunQuestion['about']> {
  const { about, runId, ids, where = {}, pagination = {} } = asked;
  const demands = Object.entries(where).filter(([, value]) => value !== undefined);
  const listing = <T extends object>(items: T[], idOf: (item: T) => string): RunPage<T> => {
    const isWanted = (item: T): boolean =>
      (ids?.includes(idOf(item)) ?? true) &&
      demands.every(([field, value]) => (item as Record<string, unknown>)[field] === value);
    return pageOf(items, idOf, pagination, isWanted);
  };
  if (about === 'steps') return listing(stepsIn(view, runId), ({ stepId }) => stepId);
  if (about === 'events') return listing(eventsIn(view, runId), ({ eventId }) => eventId);
  if (about === 'hooks') return listing(hooksIn(view, runId), ({ hookId }) => hookId);
  return listing(waitsIn(view, runId), ({ waitId }) => waitId);
}

export async function attributeKeys(
  list: (filter: RunFilter) => Promise<RunPage>,
  filter: RunFilter,
  paging: Paging = {},
): Promise<AnswerTo<'attributes'>> {
  const keys = new Map<string, AnalyticsAttributeKey>();
  let cursor: string | undefined;
  let counted = 0;
  do {
    const page = await list({ ...filter, limit: MAX_LISTED_RUNS, cursor });
    if ((counted += page.data.length) > MAX_RUNS_COUNTED)
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `Attributes are counted over at most ${MAX_RUNS_COUNTED} runs. Name a workflow, or a shorter time.`,
      );
    for (const { attributes, createdAt, updatedAt } of page.data) {
      const [first, last] = [new Date(createdAt), new Date(updatedAt)];
      for (const key of Object.keys(attributes)) {
        const seen = keys.get(key) ?? { key, runCount: 0, firstSeenAt: first, lastSeenAt: last };
        seen.runCount++;
        if (first < seen.firstSeenAt) seen.firstSeenAt = first;
        if (last > seen.lastSeenAt) seen.lastSeenAt = last;
        keys.set(key, seen);
      }
    }
    cursor = page.cursor ?? undefined;
  } while (cursor);
  const alphabetical = [...keys.values()].sort((a, b) => (a.key < b.key ? -1 : 1));
  return pageOf(alphabetical, ({ key }) => key, paging);
}
