import { WorkflowRunNotFoundError } from '@workflow/errors';
import type { PaginatedResponse, PaginationOptions } from '@workflow/world';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Rig, startRig } from '../../../support/executor-rig.ts';
import { event, HandRun, newRunId, slotsOf, stepCreated } from '../../../support/hand-run.ts';

const rig = new Rig();
const runs: HandRun[] = [];
const FIVE = [0, 1, 2, 3, 4];

beforeAll(async () => {
  await rig.start();
  for (const n of FIVE) runs.push(await HandRun.running(rig, { workflowName: n % 2 ? 'odd' : 'even' }));
  for (const n of FIVE) {
    await runs[0]!.startStep(`step_${n}`);
    await runs[0]!.hook(`hook_${n}`, `token ${n}`);
  }
  await runs[0]!.completeStep('step_1');
  await runs[1]!.complete();
  await runs[2]!.cancel();
});
afterAll(() => rig.remove());

type List = (pagination: PaginationOptions) => Promise<PaginatedResponse<any>>;

async function pagesOf(list: List, options: PaginationOptions) {
  const pages = [];
  for (let cursor: string | undefined; ;) {
    const page = await list({ ...options, cursor });
    pages.push(page.data);
    if (!page.hasMore) return pages;
    cursor = page.cursor!;
  }
}

describe.each<[string, List, string, number, 'asc' | 'desc']>([
  ['runs', (pagination) => rig.world.runs.list({ pagination }), 'runId', 5, 'desc'],
  [
    'the runs of a workflow',
    (pagination) => rig.world.runs.list({ workflowName: 'even', pagination }),
    'runId',
    3,
    'desc',
  ],
  ['steps', (pagination) => rig.world.steps.list({ runId: runs[0]!.id, pagination }), 'stepId', 5, 'desc'],
  ['events', (pagination) => rig.world.events.list({ runId: runs[0]!.id, pagination }), 'eventId', 18, 'asc'],
  [
    "a step's events",
    (pagination) =>
      rig.world.events.listByCorrelationId({ runId: runs[0]!.id, correlationId: 'step_1', pagination }),
    'eventId',
    3,
    'asc',
  ],
  [
    "a run's hooks",
    (pagination) => rig.world.hooks.list({ runId: runs[0]!.id, pagination }),
    'hookId',
    5,
    'asc',
  ],
  ['all hooks', (pagination) => rig.world.hooks.list({ pagination }), 'hookId', 5, 'asc'],
])('a listing of %s', (_, list, key, count, usualOrder) => {
  test.each([1, 2, count])('has each item once, in either order, in pages of %i', async (limit) => {
    const rising = await pagesOf(list, { limit, sortOrder: 'asc' });
    const falling = await pagesOf(list, { limit, sortOrder: 'desc' });
    const ids = rising.flat().map((item) => item[key]);
    expect(ids).toEqual([...new Set(ids)].sort());
    expect([ids.length, rising.length, falling.length]).toEqual([
      count,
      Math.ceil(count / limit),
      rising.length,
    ]);
    expect(falling.flat()).toEqual(rising.flat().reverse());
  });

  test(`is in ${usualOrder} order unless told otherwise`, async () => {
    expect(await list({ sortOrder: undefined })).toEqual(await list({ sortOrder: usualOrder }));
  });
});

test.each<[any, number[]]>([
  ['running', [4, 3, 0]],
  [
    ['completed', 'cancelled'],
    [2, 1],
  ],
  ['failed', []],
  [[], []],
  [undefined, [4, 3, 2, 1, 0]],
])('the status filter %j picks the runs %j', async (status, picked) => {
  const { data } = await rig.world.runs.list({ status });
  expect(data.map(({ runId }) => runId)).toEqual(picked.map((n) => runs[n]!.id));
});

test('what does not exist is not found', async () => {
  const { id } = runs[0]!;
  await expect(rig.world.runs.get(newRunId())).rejects.toThrow(WorkflowRunNotFoundError);
  await expect(rig.world.steps.get(id, 'step_9')).rejects.toMatchObject({ status: 404 });
  await expect(rig.world.events.get(id, 'evnt_nonsense')).rejects.toMatchObject({ status: 404 });
});

test('the cursor at the end of a log later gives what has been added', async () => {
  const own = await startRig();
  const run = await HandRun.running(own);
  const { cursor } = await own.world.events.list({ runId: run.id });
  await run.write(stepCreated('step_1'));
  expect(
    slotsOf((await own.world.events.list({ runId: run.id, pagination: { cursor: cursor! } })).data),
  ).toEqual([3]);
});

test('a page of large events ends early, and the next goes on from it', async () => {
  const own = await startRig();
  const run = await HandRun.running(own, { input: new Uint8Array(16 * 1024 * 1024) });
  const pages = await pagesOf((pagination) => own.world.events.list({ runId: run.id, pagination }), {});
  expect(pages.map(slotsOf)).toEqual([[1], [2]]);
});

describe('waitForTerminalStatus', () => {
  const wait = (runId: string, options = {}) => rig.world.runs.waitForTerminalStatus!(runId, options);

  test('answers at once for a run that has ended', async () => {
    expect(await wait(runs[1]!.id)).toEqual(await runs[1]!.get());
  });

  test('gives the run as it is at the timeout', async () => {
    expect(await wait(runs[0]!.id, { timeoutMs: 1 })).toMatchObject({ status: 'running' });
  });

  test('fails for a missing run as get does', async () => {
    await expect(wait(newRunId())).rejects.toThrow(WorkflowRunNotFoundError);
  });

  // The longest wait is a minute, so these deadlines tell a notice from a timeout.
  test('stops waiting when it is aborted', { timeout: 50_000 }, async () => {
    const controller = new AbortController();
    const waiting = wait(runs[0]!.id, { signal: controller.signal });
    await runs[0]!.get();
    controller.abort();
    expect(await waiting).toMatchObject({ status: 'running' });
  });

  test('answers when the run ends, and holds no journal open until then', { timeout: 50_000 }, async () => {
    const own = await startRig();
    const run = await HandRun.running(own);
    const waiting = own.world.runs.waitForTerminalStatus!(run.id);
    await own.dormant();
    await run.write(event('run_cancelled'));
    expect(await waiting).toMatchObject({ status: 'cancelled' });
  });
});
