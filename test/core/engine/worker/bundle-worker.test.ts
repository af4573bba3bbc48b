import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { resumeHook } from 'workflow/api';
import { healthCheck } from 'workflow/runtime';
import { RunStreams } from '../../../../roles/executor/runs/run-streams.ts';
import {
  appBundle,
  eventTypes,
  launch,
  reaches,
  resultOf,
  startApp,
  Trail,
} from '../../../support/executor-app.ts';
import { Rig } from '../../../support/executor-rig.ts';
import { DAY_MS } from '../../../support/machine-conditions.ts';

describe.each(['node', 'quickjs'] as const)('a bundle on the %s VM', (vm) => {
  const rig = new Rig({ vm });
  beforeAll(async () => {
    await rig.start();
    await rig.executor.deploy(await appBundle());
  });
  afterAll(() => rig.remove());

  describe.concurrent('runs', () => {
    test('on the VM that its executor is set to', async () => {
      const run = await launch(rig, 'echo', new Map([['when', new Date(5)]]));
      expect(await run.returnValue).toEqual(new Map([['when', new Date(5)]]));
      expect((await rig.world.runs.get(run.runId)).executionContext).toMatchObject({ workflowVm: vm });
    });

    test('a failing step again until it succeeds', async () => {
      expect(await resultOf(rig, 'retried', 3)).toBe(3);
    });

    test('a failing step no more often than its retries allow', async () => {
      const run = await launch(rig, 'retried', 99);
      await expect(run.returnValue).rejects.toThrow('attempt 3 failed');
      expect((await rig.world.steps.list({ runId: run.runId })).data).toMatchObject([
        { status: 'failed', attempt: 3 },
      ]);
    });

    test('each step of a fan-out with retries of its own', async () => {
      expect(await resultOf(rig, 'retriedTogether', [1, 2, 99, 3, 99, 2])).toEqual([
        1,
        2,
        'failed',
        3,
        'failed',
        2,
      ]);
    });

    test('a step that throws FatalError once, and fails the run', async () => {
      const trail = new Trail();
      await expect(resultOf(rig, 'fatal', trail.path)).rejects.toThrow('no use');
      expect(trail.marks).toEqual(['tried']);
    });

    test('every step of a wide fan-out once', async () => {
      const run = await launch(rig, 'fanOut', 40);
      expect(await run.returnValue).toEqual([...Array(40).keys()]);
      expect((await eventTypes(rig, run.runId)).filter((type) => type === 'step_started')).toHaveLength(40);
    });

    test('a race that a sleep wins while the step is still working', async () => {
      const trail = new Trail();
      const run = await launch(rig, 'race', trail.path, 50);
      expect(await run.returnValue).toBe('sleep');
      trail.go();
    });

    test('a race that a step wins', async () => {
      const trail = new Trail();
      trail.go();
      expect(await resultOf(rig, 'race', trail.path, DAY_MS)).toBe('step');
    });

    test('several sleeps, and ends none early', async () => {
      const run = await launch(rig, 'naps', [300, 100, 100, 200]);
      expect((await run.returnValue).toSorted()).toEqual([100, 100, 200, 300]);
      const { data } = await rig.world.events.list({ runId: run.runId });
      const ends = data.filter((each) => each.eventType === 'wait_completed');
      expect(ends).toHaveLength(6);
      for (const { createdAt, eventData } of ends)
        expect(+createdAt).toBeGreaterThanOrEqual(+eventData!.resumeAt!);
    });

    test('on from a sleep that wakeUp ends', async () => {
      const run = await launch(rig, 'napThenMarked', new Trail().path, DAY_MS);
      await reaches(rig, run.runId, 'wait_created');
      expect(await run.wakeUp()).toEqual({ stoppedCount: 1 });
      expect(await run.returnValue).toBe('woke');
    });

    test("a hook's many payloads, each once and in order", async () => {
      const run = await launch(rig, 'collect', 'many', 12);
      await reaches(rig, run.runId, 'hook_created');
      for (let payload = 0; payload < 12; payload++) await resumeHook('many', payload);
      expect(await run.returnValue).toEqual([...Array(12).keys()]);
    });

    test('into an error when its hook token is taken', async () => {
      await reaches(rig, (await launch(rig, 'collect', 'taken', 1)).runId, 'hook_created');
      await expect(resultOf(rig, 'collect', 'taken', 1)).rejects.toThrow(/already in use/);
    });

    test('no further step after a cancellation, but records the one under way', async () => {
      const trail = new Trail();
      const run = await launch(rig, 'heldThenMarked', trail.path);
      await trail.shows('held');
      await run.cancel();
      await expect(run.returnValue).rejects.toThrow(/cancelled/);
      trail.go();
      await reaches(rig, run.runId, 'step_completed');
      expect((await eventTypes(rig, run.runId)).slice(-2)).toEqual(['run_cancelled', 'step_completed']);
      expect(trail.marks).toEqual(['held']);
    });

    test('no more after a cancellation while asleep', async () => {
      const run = await launch(rig, 'napThenMarked', new Trail().path, DAY_MS);
      await reaches(rig, run.runId, 'wait_created');
      await run.cancel();
      await run.wakeUp();
      expect((await eventTypes(rig, run.runId)).slice(-2)).toEqual(['wait_created', 'run_cancelled']);
    });

    test("a step that its workflow's AbortController stops", async () => {
      const trail = new Trail();
      const run = await launch(rig, 'abortOnHook', trail.path, 'abort');
      await trail.shows('held');
      await expect.poll(() => rig.world.hooks.getByToken('abort')).toBeDefined();
      await resumeHook('abort', null);
      expect(await run.returnValue).toBe('aborted');
    });

    test('setAttributes from a workflow and from a step', async () => {
      const run = await launch(rig, 'labelled');
      await run.returnValue;
      expect((await rig.world.runs.get(run.runId)).attributes).toEqual({ from: 'step', kept: 'yes' });
    });

    test('a child, which knows its parent', async () => {
      const run = await launch(rig, 'nest', 1);
      expect(await run.returnValue).toBe(1);
      const { data } = await rig.world.runs.list({ workflowName: 'workflow//./workflows//nest' });
      expect(data.map(({ attributes }) => attributes.$parentRunId)).toContain(run.runId);
    });

    test('a stream from one step into another', async () => {
      expect(await resultOf(rig, 'piped', 100)).toBe(5050);
    });

    test("a stream among start()'s arguments", async () => {
      expect(await resultOf(rig, 'summed', ReadableStream.from([1, 2, 3]))).toBe(6);
    });

    test("a step that writes to the run's stream", async () => {
      const run = await launch(rig, 'speaker', ['a', 'b', 'c']);
      expect(await Array.fromAsync(run.getReadable())).toEqual(['a', 'b', 'c']);
      expect(await Array.fromAsync(run.getReadable({ startIndex: -1 }))).toEqual(['c']);
    });

    test('with class instances that cross between workflow and step', async () => {
      expect(await resultOf(rig, 'priced', 21)).toBe(420);
    });

    test('with payloads too large to be stored inline', async () => {
      const large = randomBytes(768 * 1024).toString('base64');
      expect((await resultOf(rig, 'echo', large)) === large).toBe(true);
    });

    test("on past a step's unhandled rejection", async () => {
      expect(await resultOf(rig, 'forgetful')).toBe(1);
    });

    test("the SDK's health check", async () => {
      expect(await healthCheck(rig.world)).toMatchObject({ healthy: true });
    });

    test('steps whose idempotency keys differ by run, step and request, but not by attempt', async () => {
      const [one, other] = [new Trail(), new Trail()];
      await Promise.all([resultOf(rig, 'keyed', one.path), resultOf(rig, 'keyed', other.path)]);
      const [firstAttempt, secondAttempt, nextStep] = one.marks.map((line) => line.split(' '));
      expect(secondAttempt).toEqual(firstAttempt);
      expect(firstAttempt![3]).toBe(firstAttempt![1]);
      expect(new Set([...firstAttempt!, ...nextStep!, ...other.marks[0]!.split(' ')]).size).toBe(9);
    });
  });

  describe.concurrent('answers a webhook', () => {
    async function call(mode: string) {
      const trail = new Trail();
      const run = await launch(rig, 'webhook', trail.path, mode);
      await reaches(rig, run.runId, 'step_completed');
      const url = new URL(trail.marks[0]!);
      expect(url.port).toBe(new URL(rig.executor.url).port);
      const post = () =>
        fetch(rig.executor.url + url.pathname, {
          method: 'POST',
          headers: { 'x-sender': 'me' },
          body: 'hello',
        });
      return { run, post, response: await post() };
    }

    test('with 202 by default, and with 404 once its run has ended', async () => {
      const { run, post, response } = await call('default');
      expect(response.status).toBe(202);
      expect(await run.returnValue).toEqual({ method: 'POST', sender: 'me', body: 'hello' });
      expect((await post()).status).toBe(404);
    });

    test('with a static response', async () => {
      const { response } = await call('static');
      expect([response.status, response.headers.get('x-kind'), await response.text()]).toEqual([
        418,
        'static',
        'fixed',
      ]);
    });

    test('with the response that a step gives', async () => {
      const { response } = await call('manual');
      expect([response.status, await response.text()]).toEqual([201, 'HELLO']);
    });
  });
});

test('a webhook that is never answered is polled for only while its sender waits', async () => {
  const reads = vi.spyOn(RunStreams.prototype, 'read');
  onTestFinished(() => reads.mockRestore());
  const rig = await startApp();
  const trail = new Trail();
  const run = await launch(rig, 'webhook', trail.path, 'mute');
  await reaches(rig, run.runId, 'step_completed');
  const sender = new AbortController();
  const sent = fetch(rig.executor.url + new URL(trail.marks[0]!).pathname, {
    method: 'POST',
    body: 'hello',
    signal: sender.signal,
  });
  expect(await run.returnValue).toMatchObject({ body: 'hello' });
  const isPending = ([{ waitMs }]: any[], index: number) =>
    waitMs > 0 && reads.mock.settledResults[index]?.type === 'incomplete';
  const [, signal] = await vi.waitUntil(() => reads.mock.calls.findLast(isPending), 60_000);
  const polls = reads.mock.calls.length;
  sender.abort();
  await expect(sent).rejects.toThrow('aborted');
  await expect.poll(() => signal.aborted).toBe(true);
  await rig.dormant();
  expect(reads.mock.calls.length).toBe(polls);
});
