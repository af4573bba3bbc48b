// The mirror around the real Local World, with events written by hand.
import { rmSync } from 'node:fs';
import { type Event, slotToEventId, type World } from '@workflow/world';
import { createWorld as createLocalWorld } from '@workflow/world-local';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { checkRun } from '../../sdk/mirror/check.ts';
import { exportRun } from '../../sdk/mirror/export.ts';
import { mirror } from '../../sdk/mirror/index.ts';
import { ExecutorLink } from '../../sdk/mirror/link.ts';
import { RunCopy } from '../../sdk/mirror/run-copy.ts';
import { startRig } from '../support/executor-rig.ts';
import {
  bytes,
  creation,
  event,
  HandRun,
  newRunId,
  QUEUE,
  stepCreated,
  textOf,
} from '../support/hand-run.ts';
import { DAY_MS } from '../support/machine-conditions.ts';
import { scratch } from '../support/scratch.ts';

const FOREIGN = { deploymentId: 'dpl_elsewhere' };
const TERMS = { inApp: false, evenAtWork: false };

async function setUp() {
  const [rig, dataDir] = [await startRig(), scratch()];
  const local: World = createLocalWorld({ dataDir, recoverActiveRuns: false });
  const warnings = vi.spyOn(console, 'warn').mockImplementation(() => undefined);
  const link = new ExecutorLink({ data: rig.data });
  onTestFinished(() => link.close().then(() => warnings.mockRestore()));
  const sides = { world: local, link, app: 'app' };
  return {
    rig,
    link,
    local,
    sides,
    dataDir,
    warnings,
    wrap(world = local) {
      const wrapped = mirror(world, { url: rig.executor.url, token: rig.node.apiToken });
      onTestFinished(() => wrapped.close!());
      return wrapped;
    },
    verdictOn: async ({ id }: HandRun) => (await checkRun(sides, id)).verdict,
    copy: ({ id }: HandRun) => new RunCopy(sides, id).copyEvents(),
  };
}

async function step(run: HandRun, id: string, result = 'result') {
  await run.write(event('step_started', id, { stepName: 'work', input: bytes('input') }));
  await run.write(event('step_completed', id, { result: bytes(result) }));
}

async function sleeper(world: World, token?: string) {
  const run = await HandRun.running({ world }, FOREIGN);
  await step(run, 'step_1');
  if (token) await run.write(event('hook_created', `hook_${run.id}`, { token }));
  await run.write(event('wait_created', 'wait_1', { resumeAt: new Date(Date.now() + DAY_MS) }));
  return run;
}

const outline = (events: Event[]) => events.map(({ eventType, createdAt }) => [eventType, +createdAt]);
const eventsOf = async (world: World, runId: string) => (await world.events.list({ runId })).data;

describe('copying', () => {
  test('every kind of event and every chunk reaches the journal, with its time and its deployment', async () => {
    const { rig, local, wrap, verdictOn, warnings } = await setUp();
    const world = wrap();
    const holder = await sleeper(world, 'contested');
    const run = await sleeper(world, 'own');
    await run.write(event('hook_created', 'hook_2', { token: 'contested' }));
    await run.write(event('hook_created', 'hook_3', { token: 'contested', force: true }));
    await run.write(event('hook_received', `hook_${run.id}`, { payload: bytes('yes') }), { resumeId: 'r1' });
    await run.write(event('hook_disposed', `hook_${run.id}`));
    await run.write(
      event('attr_set', 'attr_1', { changes: [{ key: 'a', value: 'b' }], writer: { type: 'workflow' } }),
    );
    await run.write(stepCreated('step_2'));
    await run.write(event('step_started', 'step_2'));
    await run.write(event('step_retrying', 'step_2', { error: bytes('again') }));
    await run.write(event('step_started', 'step_2'));
    await run.write(event('step_failed', 'step_2', { error: bytes('no') }));
    await run.write(event('wait_completed', 'wait_1'));
    await world.streams.writeMulti!(
      run.id,
      'strm_out',
      Array.from({ length: 250 }, (_, i) => `chunk ${i}`),
    );
    await world.streams.close(run.id, 'strm_out');
    await run.write(event('run_completed', undefined, { output: bytes('done') }));

    for (const each of [run, holder]) {
      await expect.poll(() => verdictOn(each)).toBe('same');
      expect(outline(await eventsOf(rig.world, each.id))).toEqual(outline(await eventsOf(local, each.id)));
    }
    expect(await rig.world.runs.get(run.id)).toMatchObject({
      ...FOREIGN,
      status: 'completed',
      attributes: { a: 'b' },
    });
    expect(await rig.world.streams.getInfo(run.id, 'strm_out')).toEqual({ tailIndex: 249, done: true });
    expect((await eventsOf(rig.world, holder.id)).at(-1)).toMatchObject({
      eventData: { forceClaimedBy: { runId: run.id } },
    });
    expect(warnings).not.toHaveBeenCalled();
  });

  test('a time that goes back or lies ahead is kept exactly, and repeats are left out, also after a restart', async () => {
    const { rig, link } = await setUp();
    const [runId, now] = [newRunId(), Date.now()];
    const log = [
      [creation(FOREIGN), now - 900],
      [event('run_started'), now - 800],
      [event('run_started'), now - 799],
      [stepCreated('a'), now - 500],
      [event('noop'), now - 500],
      [event('step_started', 'a'), now - 700],
      [event('step_completed', 'a', { result: bytes('1') }), now + DAY_MS],
      [event('step_completed', 'a', { result: bytes('2') }), now],
    ] as const;
    const events = log.map(([each, atMs], index) => ({
      ...each,
      runId,
      eventId: slotToEventId(index + 1),
      createdAt: new Date(atMs),
    }));
    const append = (some: Event[]) => link.call('mirror.append', { runId, app: 'app', events: some });
    expect(await append(events.slice(0, 3))).toMatchObject({ slot: 3, skipped: 1 });
    expect(await append(events.slice(4))).toMatchObject({ slot: 3 });
    expect(await append(events)).toMatchObject({ slot: 8, skipped: 3 });
    await rig.restart();
    expect(outline(await eventsOf(rig.world, runId))).toEqual(
      outline([0, 1, 3, 5, 6].map((index) => events[index])),
    );
    expect(textOf((await rig.world.steps.get(runId, 'a')).output)).toBe('1');
  });

  test('the circle neither runs a copy nor lets anyone change it', async () => {
    const { rig, local, copy } = await setUp();
    const deliveries = vi.fn();
    await rig.host(deliveries, FOREIGN.deploymentId);
    const run = await sleeper(local, 'token');
    await copy(run);
    await rig.world.queue(QUEUE, { runId: run.id });
    await expect(new HandRun(rig, run.id).write(event('run_cancelled'))).rejects.toMatchObject({
      code: 'RUN_MIRRORED',
    });
    await expect(rig.world.hooks.getByToken('token')).rejects.toMatchObject({ name: 'HookNotFoundError' });
    await rig.dormant();
    expect(deliveries).not.toHaveBeenCalled();
  });

  test('the app goes on while the executor is away, and the copies catch up', async () => {
    const { rig, wrap, verdictOn, warnings } = await setUp();
    const world = wrap();
    const early = await sleeper(world);
    await expect.poll(() => verdictOn(early)).toBe('same');
    await rig.stop();
    await early.write(event('run_cancelled'));
    const late = await sleeper(world);
    await expect.poll(() => warnings.mock.calls.join()).toContain('EXECUTOR_UNREACHABLE');
    await rig.start();
    for (const run of [early, late]) await expect.poll(() => verdictOn(run)).toBe('same');
    await expect.poll(() => warnings.mock.calls.join()).toContain('caught up');
    expect(warnings).toHaveBeenCalledTimes(2);
  });

  test('what happened with no mirror running is found at the next start', async () => {
    const { local, wrap, verdictOn, copy } = await setUp();
    const [known, asleep, ended] = [await sleeper(local), await sleeper(local), await sleeper(local)];
    await copy(known);
    for (const run of [known, ended]) await run.write(event('run_cancelled'));
    expect(await Promise.all([known, asleep, ended].map(verdictOn))).toEqual([
      'behind',
      'missing',
      'missing',
    ]);
    await wrap().start!();
    for (const run of [known, asleep, ended]) await expect.poll(() => verdictOn(run)).toBe('same');
  });

  test('a World that is an instance of a class keeps its methods, and gains none', async () => {
    const { local, wrap } = await setUp();
    class Own {
      #name = 'mine';
      getEnvironment() {
        return this.#name;
      }
    }
    const world = wrap(Object.assign(new Own(), local));
    expect([world.getEnvironment!(), world.events.createBatch]).toEqual(['mine', undefined]);
  });
});

test('a World that lost its data and went another way is reported, and its copy is left alone', async () => {
  const { rig, local, dataDir, sides, verdictOn, copy } = await setUp();
  const run = await sleeper(local);
  await copy(run);
  rmSync(dataDir, { recursive: true });
  expect(await verdictOn(run)).toBe('lost');

  await (local as any).clear();
  await run.write(creation(FOREIGN));
  await run.write(event('run_started'));
  for (const id of ['step_1', 'step_2']) await step(run, id, 'another result');
  expect(await checkRun(sides, run.id)).toMatchObject({
    verdict: 'diverged',
    reason: expect.stringMatching(/event 5.*result/),
  });
  await expect(copy(run)).rejects.toMatchObject({ code: 'MIRROR_DIVERGED' });
  expect(await eventsOf(rig.world, run.id)).toHaveLength(6);
});

describe('adoption', () => {
  test('gives the run its tokens, and the mirror then keeps the old World from it', async () => {
    const { rig, link, local, wrap, verdictOn, copy } = await setUp();
    const run = await sleeper(local, 'token');
    await copy(run);
    expect(await link.call('mirror.adopt', { runId: run.id, ...TERMS })).toEqual({
      deployment: 'app',
      wasReplayed: false,
    });
    await rig.restart();
    expect(await rig.world.hooks.getByToken('token')).toMatchObject({ runId: run.id });
    const delivered = Promise.withResolvers();
    await rig.host(({ payload }) => delivered.resolve(payload));
    expect(await delivered.promise).toEqual({ runId: run.id });

    const payload = event('hook_received', `hook_${run.id}`, { payload: bytes('late') });
    await expect(wrap().events.create(run.id, payload)).rejects.toMatchObject({ code: 'RUN_ADOPTED' });
    expect(await verdictOn(run)).toBe('adopted');
    await run.write(payload);
    expect(await verdictOn(run)).toBe('diverged');
  });

  test('is refused for a run at work, and for a token that the circle has given out', async () => {
    const { rig, link, local, copy } = await setUp();
    const [working, rival] = [await sleeper(local), await sleeper(local, 'token')];
    await working.write(stepCreated('step_2'));
    await (await HandRun.running(rig)).write(event('hook_created', 'hook_own', { token: 'token' }));
    for (const run of [working, rival]) {
      await copy(run);
      await expect(link.call('mirror.adopt', { runId: run.id, ...TERMS })).rejects.toMatchObject({
        code: 'RUN_IMMOVABLE',
      });
      expect(await link.standingOf(run.id)).toMatchObject({ app: 'app' });
    }
    await link.call('mirror.adopt', { runId: working.id, ...TERMS, evenAtWork: true });
    expect(await link.standingOf(working.id)).toMatchObject({ app: null });
  });
});

describe('export', () => {
  test('moves a run that is days old, frees its token here, and can be repeated', async () => {
    const { rig, local, sides, verdictOn, copy } = await setUp();
    const run = await sleeper(rig.world, 'token');
    await rig.world.streams.write(run.id, 'strm_out', 'first');

    vi.setSystemTime(Date.now() + 3 * DAY_MS);
    onTestFinished(() => void vi.useRealTimers());
    expect([await exportRun(sides, run.id), await exportRun(sides, run.id)]).toEqual([7, 0]);
    expect(await local.hooks.getByToken('token')).toMatchObject({ runId: run.id });
    await expect(rig.world.hooks.getByToken('token')).rejects.toMatchObject({ name: 'HookNotFoundError' });

    await new HandRun({ world: local }, run.id).write(event('wait_completed', 'wait_1'));
    expect([await verdictOn(run), await copy(run), await verdictOn(run)]).toEqual([
      'behind',
      'copied',
      'same',
    ]);
  });

  test('leaves a run where it is if the other World has given out its token', async () => {
    const { rig, link, local, sides } = await setUp();
    const run = await sleeper(rig.world, 'token');
    await sleeper(local, 'token');
    await expect(exportRun(sides, run.id)).rejects.toMatchObject({ code: 'RUN_IMMOVABLE' });
    expect(await link.standingOf(run.id)).toMatchObject({ app: null });
  });
});
