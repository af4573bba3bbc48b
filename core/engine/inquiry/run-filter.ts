// Which runs a listing asks for, and what it says of each. Executors and indexers read both alike.
import { z } from 'zod';

const PARENT_ATTRIBUTE = '$parentRunId';
export const MAX_LISTED_RUNS = 1000;
const MAX_ATTRIBUTE_FILTERS = 8;

export const runStatus = z.enum(['pending', 'running', 'completed', 'failed', 'cancelled']);

/** What can be said of a run without an index. */
export const listedRun = z.object({
  runId: z.string(),
  workflow: z.string().describe('The name of its function'),
  workflowId: z.string(),
  deploymentId: z.string(),
  specVersion: z.int(),
  status: runStatus,
  createdAt: z.string(),
  startedAt: z.string().nullable(),
  updatedAt: z.string(),
  completedAt: z.string().nullable(),
  attributes: z.record(z.string(), z.string()),
  errorCode: z.string().nullable(),
  errorName: z.string().nullable().describe("The class of a failed run's error, where payloads can be read"),
});
export type ListedRun = z.infer<typeof listedRun>;

export interface RunPage<Run = ListedRun> {
  data: Run[];
  cursor: string | null;
}

const name = z.string().min(1).max(1024);
const timeMs = z.number().min(0).max(Number.MAX_SAFE_INTEGER);
/** An executor's is the id of a run, and an indexer's has a time in front of that. */
const cursor = z
  .string()
  .regex(/^(wrun_\w{1,59}|\d{1,16}\.[^]{1,64})$/, 'Give the cursor of an earlier listing');

export const runFilter = z.object({
  status: runStatus.optional(),
  workflow: name.optional(),
  error: name.optional(),
  attributes: z
    .array(z.tuple([name, z.string().max(1024)]))
    .max(MAX_ATTRIBUTE_FILTERS + 1)
    .default([]),
  sinceMs: timeMs.optional(),
  untilMs: timeMs.optional(),
  /** Leaves out the runs that had ended by then. */
  activeSinceMs: timeMs.optional(),
  executor: name.optional(),
  wakeAfterMs: timeMs.optional(),
  wakeBeforeMs: timeMs.optional(),
  damaged: z.boolean().optional(),
  order: z.enum(['newest', 'oldest']).optional(),
  limit: z.int().min(1).max(MAX_LISTED_RUNS).optional(),
  cursor: cursor.optional(),
});
export type RunFilter = z.infer<typeof runFilter>;

const time = z.union([z.iso.datetime({ offset: true }), z.iso.date()], {
  error: 'Give a date, or a time with its zone, as in 2026-12-31T23:00:00Z',
});
const pair = z.string().regex(/^[^=]{1,1024}=[^]{0,1024}$/, 'Write it as KEY=VALUE');

/** A filter as a URL has it. */
export const runQuery = z.strictObject({
  status: runStatus.optional(),
  workflow: name.optional().describe('By the name of its function, or in full'),
  executor: name.optional().describe('The name of the executor that leads it now'),
  error: name.optional().describe("A failed run's error code, or the class of its error"),
  attribute: z
    .union([pair, z.array(pair).max(MAX_ATTRIBUTE_FILTERS)], {
      error: `Give up to ${MAX_ATTRIBUTE_FILTERS}, each as KEY=VALUE`,
    })
    .optional()
    .describe('KEY=VALUE. It may be repeated'),
  parent: name.optional().describe('The run that started it'),
  since: time.optional().describe('Created at this time or later'),
  until: time.optional().describe('Created before this time'),
  wake_after: time.optional().describe('Its next timer is due at this time or later'),
  wake_before: time.optional().describe('Its next timer is due before this time'),
  damaged: z.enum(['true', 'false']).optional().describe('Whether its journal fails the audit'),
  order: runFilter.shape.order.describe('By creation. With a filter on timers, the soonest come first'),
  limit: z.coerce.number().int().min(1).max(MAX_LISTED_RUNS).optional(),
  cursor: cursor.optional(),
});

export const msOf = (iso: string | undefined): number | undefined =>
  iso === undefined ? undefined : Math.max(0, Date.parse(iso));

export function filterOf(query: z.infer<typeof runQuery>): RunFilter {
  const { attribute = [], parent, since, until, wake_after, wake_before, damaged, ...same } = query;
  const attributes = [attribute].flat().map((text): [string, string] => {
    const at = text.indexOf('=');
    return [text.slice(0, at), text.slice(at + 1)];
  });
  return {
    ...same,
    attributes: parent === undefined ? attributes : [[PARENT_ATTRIBUTE, parent], ...attributes],
    sinceMs: msOf(since),
    untilMs: msOf(until),
    wakeAfterMs: msOf(wake_after),
    wakeBeforeMs: msOf(wake_before),
    damaged: damaged === undefined ? undefined : damaged === 'true',
  };
}

export const asksForTimers = (filter: RunFilter): boolean =>
  filter.wakeAfterMs !== undefined || filter.wakeBeforeMs !== undefined;

/** Whether it asks about more than a ListedRun has. */
export const needsIndex = (filter: RunFilter): boolean =>
  asksForTimers(filter) || filter.executor !== undefined || filter.damaged !== undefined;

export function isListed(run: ListedRun, filter: RunFilter): boolean {
  const { status, workflow, error, attributes, sinceMs = 0, untilMs = Infinity, activeSinceMs = 0 } = filter;
  const createdAtMs = Date.parse(run.createdAt);
  return (
    (status === undefined || run.status === status) &&
    (workflow === undefined || run.workflow === workflow || run.workflowId === workflow) &&
    (error === undefined || run.errorCode === error || run.errorName === error) &&
    attributes.every(([key, value]) => run.attributes[key] === value) &&
    createdAtMs >= sinceMs &&
    createdAtMs < untilMs &&
    (run.completedAt === null || Date.parse(run.completedAt) >= activeSinceMs)
  );
}
