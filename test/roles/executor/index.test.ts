// What a whole executor guarantees, with real workflows in its workers.
import { randomBytes } from 'node:crypto';
import { readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { getRun, resumeHook } from 'workflow/api';
import { healthCheck, setWorld } from 'workflow/runtime';
import {
  appBundle,
  eventTypes,
  launch,
  reaches,
  resultOf,
  startApp,
  Trail,
} from '../../support/executor-app.ts';
import { type Rig, startRig } from '../../support/executor-rig.ts';
import { bytes, event, HandRun } from '../../support/hand-run.ts';
import { DAY_MS, fillDisk, holdSyncs, shiftClock } from '../../support/machine-conditions.ts';

const deliveries = (rig: Rig) => rig.metric('freehold_deliveries_total');
const entries = (rig: Rig, type: string) => rig.metric(`freehold_entries_total{type="${type}"}`);

function outcomeOf(rig: Rig, runId: string) {
  setWorld(rig.world);
  return getRun(runId).returnValue;
}

/** Notes the names of the promises that have settled. */
function watch(promises: Record<string, Promise<unknown>>) {
  const settled: string[] = [];
  const all = Promise.allSettled(
    Object.entries(promises).map(([name, promise]) => promise.finally(() => settled.push(name))),
  );
  return { settled, all };
}

describe('until its entries are on disk', () => {
  test('start() does not return and no step runs, whatever the environment says', async () => {
    vi.stubEnv('WORKFLOW_OPTIMISTIC_INLINE_START', '1');
    onTestFinished(() => void vi.unstubAllEnvs());
    const rig = await startRig();
    process.env.WORKFLOW_OPTIMISTIC_INLINE_START = '1';
    await rig.executor.deploy(await appBundle());
    const trail = new Trail();

    const syncs = await holdSyncs();
    const starting = launch(rig, 'marked', trail.path, 'ran');
    const { settled } = watch({ starting });
    await expect.poll(() => entries(rig, 'step.begin')).toBe(1);
    // A round trip through the worker, behind anything that it has been told.
    await healthCheck(rig.world);
    expect([settled, trail.marks]).toEqual([[], []]);
    syncs.release();
    expect(await (await starting).returnValue).toBe('ran');
  });

  test('resumeHook() does not return, and no reader or refusal tells of them', async () => {
    const rig = await startRig();
    const { runs, steps, events, hooks, streams } = rig.world;
    const run = await HandRun.running(rig);
    const runId = run.id;
    await run.hook('hook_1', 'token');
    await run.startStep('step_1');
    await streams.write(runId, 'out', 'durable');
    setWorld(rig.world);

    const syncs = await holdSyncs();
    const resuming = resumeHook('token', 'payload');
    await syncs.reached;
    const writes = {
      resuming,
      step: run.completeStep('step_1'),
      end: run.complete(),
      chunk: streams.write(runId, 'out', 'not yet'),
    };
    await expect.poll(() => entries(rig, 'run.end')).toBe(1);
    const { settled, all } = watch({
      ...writes,
      run: runs.get(runId, { resolveData: 'none' }),
      runs: runs.list(),
      wait: runs.waitForTerminalStatus!(runId),
      steps: steps.list({ runId }),
      events: events.list({ runId }),
      hook: hooks.getByToken('token'),
      refusal: run.write(event('run_started')),
    });
    expect((await streams.getChunks(runId, 'out')).data).toEqual([{ index: 0, data: bytes('durable') }]);
    await rig.metric('freehold_ready');
    expect(settled).toEqual([]);
    syncs.release();
    await all;
    expect(await run.types()).toContain('hook_received');
  });
});

test("a step's end and the next one's start share a block", async () => {
  const rig = await startApp();
  // An entry that nobody waits for is written after a second, which a busy machine could take.
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const run = await launch(rig, 'chain', 20);
  await rig.world.runs.waitForTerminalStatus!(run.runId, { resolveData: 'none' });
  vi.useRealTimers();
  expect(await run.returnValue).toBe(20);
  expect(await rig.metric('freehold_blocks_total')).toBeLessThanOrEqual(20 + 4);
});

test('a run fails with a clear error at max_events_per_run', async () => {
  const rig = await startApp({ max_events_per_run: 20 });
  const run = await launch(rig, 'chain', 100);
  await expect(run.returnValue).rejects.toThrow(/20/);
  expect(await rig.world.runs.get(run.runId)).toMatchObject({ errorCode: 'MAX_EVENTS_EXCEEDED' });
});

describe('a sleep', () => {
  test('that falls due while everything is down ends after a restart alone', async () => {
    const rig = await startApp();
    const { runId } = await launch(rig, 'napThenMarked', new Trail().path, 500);
    await reaches(rig, runId, 'wait_created');
    await rig.stop();
    const stoppedAtMs = Date.now();
    await expect.poll(Date.now).toBeGreaterThan(stoppedAtMs + 500);
    await rig.start();
    expect(await outcomeOf(rig, runId)).toBe('woke');
  });

  test('of 90 days costs no memory and no delivery, and ends once, on time', async () => {
    const rig = await startApp();
    const trail = new Trail();
    const run = await launch(rig, 'napThenMarked', trail.path, 90 * DAY_MS);
    await reaches(rig, run.runId, 'wait_created');
    await rig.dormant();
    const before = await deliveries(rig);
    expect(before).toBeLessThanOrEqual(2);

    // Moves the worker's clock too. That takes two deliveries, as the SDK ends one that seems to have lasted long.
    async function travel(byMs: number) {
      await resultOf(rig, 'timeTravel', byMs);
      shiftClock(byMs);
      await rig.nudge();
    }
    await travel(89 * DAY_MS);
    await travel(DAY_MS - 600_000);
    await resultOf(rig, 'echo', 1);
    await expect.poll(() => deliveries(rig)).toBe(before + 5);
    expect(trail.marks).toEqual([]);

    await travel(600_000);
    expect(await run.returnValue).toBe('woke');
    await expect.poll(() => deliveries(rig)).toBe(before + 8);
    expect(trail.marks).toEqual(['woke']);
  });
});

test("a step that outlasts the SDK's lease runs once, and is retried when it then fails", async () => {
  const rig = await startApp();
  const trail = new Trail();
  const run = await launch(rig, 'slowThenRetried', trail.path);
  await trail.shows('attempt 1');
  await resultOf(rig, 'timeTravel', DAY_MS);
  shiftClock(DAY_MS);
  // This replay takes the step for abandoned, and queues it.
  const before = await deliveries(rig);
  await new HandRun(rig, run.runId).queue();
  await expect.poll(() => deliveries(rig)).toBeGreaterThan(before);
  await resultOf(rig, 'echo', 1);
  expect(trail.marks).toEqual(['attempt 1']);
  trail.go();
  expect(await run.returnValue).toBe(2);
  expect(trail.marks).toEqual(['attempt 1', 'attempt 2']);
});

test('a run whose blob nobody has is tried again until the blob is back, and never fails', async () => {
  const rig = await startApp();
  const blobs = join(rig.data, 'blobs');
  const before = readdirSync(blobs);
  const large = randomBytes(20_000).toString('hex');
  const { runId } = await launch(rig, 'collect', 'token', 2);
  await reaches(rig, runId, 'hook_created');
  await resumeHook('token', large);
  await reaches(rig, runId, 'step_completed');
  await rig.dormant();
  const lost = readdirSync(blobs).filter((name) => !before.includes(name));
  for (const name of lost) renameSync(join(blobs, name), join(rig.data, name));

  await resumeHook('token', 'small');
  await expect(rig.world.events.list({ runId })).rejects.toMatchObject({ code: 'BLOB_UNAVAILABLE' });
  await expect.poll(() => rig.metric('freehold_deliveries_total{outcome="failed"}')).toBeGreaterThan(1);
  for (const name of lost) renameSync(join(rig.data, name), join(blobs, name));
  expect(await outcomeOf(rig, runId)).toEqual([large, 'small']);
});

test('reindex rebuilds timers, hooks and listings from the journals', async () => {
  const rig = await startApp();
  const ended = await launch(rig, 'echo', 'kept');
  await ended.returnValue;
  const hooked = await launch(rig, 'collect', 'token', 1);
  const asleep = await launch(rig, 'napThenMarked', new Trail().path, DAY_MS);
  await reaches(rig, hooked.runId, 'hook_created');
  await reaches(rig, asleep.runId, 'wait_created');
  const listed = await rig.world.runs.list();

  await rig.restart({ reindex: true });
  await expect.poll(() => deliveries(rig)).toBeGreaterThanOrEqual(2);
  expect(await rig.world.runs.list()).toEqual(listed);
  await rig.dormant();
  await resultOf(rig, 'timeTravel', DAY_MS);
  shiftClock(DAY_MS);
  await rig.nudge();
  await resumeHook('token', 'payload');
  expect(await Promise.all([ended, hooked, asleep].map(({ runId }) => outcomeOf(rig, runId)))).toEqual([
    'kept',
    ['payload'],
    'woke',
  ]);
});

test('a node that is low on disk refuses new work, lets steps under way finish, and resumes', async () => {
  const rig = await startApp();
  const [trail, parentTrail] = [new Trail(), new Trail()];
  const run = await launch(rig, 'heldThenMarked', trail.path);
  const parent = await launch(rig, 'spawner', parentTrail.path);
  await Promise.all([trail.shows('held'), parentTrail.shows('held')]);
  const readiness = async () => (await fetch(`${rig.executor.url}/readyz`)).status;

  const freeDisk = fillDisk();
  await expect.poll(readiness).toBe(503);
  await expect(launch(rig, 'echo', 1)).rejects.toMatchObject({ code: 'DISK_FULL' });
  trail.go();
  parentTrail.go();
  await reaches(rig, run.runId, 'step_completed');
  const childId = await parent.returnValue;
  expect([trail.marks, await eventTypes(rig, childId)]).toEqual([['held'], ['run_created']]);

  freeDisk();
  expect([await run.returnValue, await outcomeOf(rig, childId), await readiness()]).toEqual([
    'after',
    'child',
    200,
  ]);
  expect(trail.marks).toEqual(['held', 'after']);
});

describe('a shutdown', () => {
  test('lets steps under way finish what they do, and starts no other', async () => {
    const rig = await startApp({ drain_seconds: 100 });
    const [trail, parentTrail] = [new Trail(), new Trail()];
    const run = await launch(rig, 'heldThenMarked', trail.path);
    const parent = await launch(rig, 'spawner', parentTrail.path);
    await Promise.all([trail.shows('held'), parentTrail.shows('held')]);
    const closing = rig.node.close();
    await expect(launch(rig, 'echo', 1)).rejects.toMatchObject({ code: 'SHUTTING_DOWN' });
    trail.go();
    parentTrail.go();
    await closing;
    expect(trail.marks).toEqual(['held']);

    await rig.restart();
    expect(await outcomeOf(rig, run.runId)).toBe('after');
    expect(await outcomeOf(rig, (await outcomeOf(rig, parent.runId)) as string)).toBe('child');
    expect([trail.marks, parentTrail.marks]).toEqual([['held', 'after'], ['held']]);
  });

  test('leaves a step that outlasts drain_seconds to run again after the restart', async () => {
    const rig = await startApp({ drain_seconds: 0 });
    const trail = new Trail();
    const { runId } = await launch(rig, 'heldThenMarked', trail.path);
    await trail.shows('held');
    await rig.restart();
    trail.go();
    expect(await outcomeOf(rig, runId)).toBe('after');
    expect(trail.marks).toEqual(['held', 'held', 'after']);
  });
});
