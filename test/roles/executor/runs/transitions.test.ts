import {
  EntityConflictError,
  RunExpiredError,
  TooEarlyError,
  WorkflowRunNotFoundError,
} from '@workflow/errors';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Rig } from '../../../support/executor-rig.ts';
import { bytes, creation, event, HandRun, stepCreated } from '../../../support/hand-run.ts';
import { shiftClock } from '../../../support/machine-conditions.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const error = bytes('error');
const invalid = { name: 'WorkflowWorldError', status: 400, code: 'REQUEST_INVALID' };

describe('a run', () => {
  test('gets an id when its creator gives none', async () => {
    const { run } = await rig.world.events.create(null, creation());
    expect(await rig.world.runs.get(run!.runId)).toMatchObject({
      runId: expect.stringMatching(/^wrun_/),
      status: 'pending',
    });
  });

  test('is created once by writers that race', async () => {
    const run = new HandRun(rig);
    const results = await Promise.allSettled([1, 2, 3].map(() => run.write(creation())));
    const refusals = results.filter((result) => result.status === 'rejected');
    expect(refusals.map(({ reason }) => reason.name)).toEqual(['EntityConflictError', 'EntityConflictError']);
    expect(await run.types()).toEqual(['run_created']);
  });

  test("is created by start()'s message alone, and only once", async () => {
    const run = new HandRun(rig);
    const runInput = { ...creation().eventData, specVersion: creation().specVersion };
    await run.queue({ runInput });
    await run.queue({ runInput });
    expect(await run.types()).toEqual(['run_created']);
  });

  test.each([
    ['a malformed id', 'wrun_1', creation(), 'REQUEST_INVALID'],
    ['a spec from the future', undefined, { ...creation(), specVersion: 99 }, 'FORMAT_UNSUPPORTED'],
    ['an input that is not bytes', undefined, creation({ input: [1] }), 'REQUEST_INVALID'],
    ['a reserved attribute', undefined, creation({ attributes: { $mine: 'x' } }), 'REQUEST_INVALID'],
    [
      'a huge context',
      undefined,
      creation({ executionContext: { x: 'x'.repeat(70_000) } }),
      'LIMIT_EXCEEDED',
    ],
    [
      'a bundle that is not here',
      undefined,
      creation({ deploymentId: 'a'.repeat(64) }),
      'DEPLOYMENT_NOT_FOUND',
    ],
  ])('with %s is refused, and leaves nothing', async (_, id, request, code) => {
    const run = new HandRun(rig, id);
    await expect(run.write(request)).rejects.toMatchObject({ code });
    await expect(run.get()).rejects.toThrow(WorkflowRunNotFoundError);
  });

  test('that does not exist takes no event', async () => {
    await expect(new HandRun(rig).write(event('run_started'))).rejects.toThrow(WorkflowRunNotFoundError);
  });

  test('that has ended starts no step, but records what became of those under way', async () => {
    const run = await HandRun.running(rig);
    await run.write(stepCreated('step_pending'));
    for (const id of ['step_1', 'step_2']) await run.startStep(id);
    await run.cancel();

    await expect(run.write(event('step_started', 'step_1'))).rejects.toThrow(RunExpiredError);
    await expect(run.write(event('step_started', 'step_pending'))).rejects.toThrow(RunExpiredError);
    await expect(run.completeStep('step_pending')).rejects.toThrow(RunExpiredError);
    await expect(run.startStep('step_new')).rejects.toThrow(EntityConflictError);
    await run.completeStep('step_1');
    await run.write(event('step_failed', 'step_2', { error }));
    expect((await run.types()).slice(-3)).toEqual(['run_cancelled', 'step_completed', 'step_failed']);
  });
});

describe('a step', () => {
  test('that starts lazily is created by the same write', async () => {
    const run = await HandRun.running(rig);
    expect(await run.startStep('step_1')).toMatchObject({
      stepCreated: true,
      event: { eventType: 'step_started' },
      step: { status: 'running', attempt: 1, input: bytes('step_1 input') },
    });
    expect((await run.types()).slice(2)).toEqual(['step_created', 'step_started']);
  });

  test.each([
    ['creating', (run: HandRun) => run.write(stepCreated('step_1')), ['step_created']],
    ['lazily starting', (run: HandRun) => run.startStep('step_1'), ['step_created', 'step_started']],
  ])('is stored once when two writers are %s it', async (_, write, stored) => {
    const run = await HandRun.running(rig);
    const results = await Promise.allSettled([write(run), write(run)]);
    expect(results.filter(({ status }) => status === 'rejected')).toEqual([
      { status: 'rejected', reason: expect.any(EntityConflictError) },
    ]);
    expect((await run.types()).slice(2)).toEqual(stored);
  });

  test('is not tried again before its time, and is told how long to wait', async () => {
    const run = await HandRun.running(rig);
    await run.startStep('step_1');
    await run.write(
      event('step_retrying', 'step_1', { error, retryAfter: new Date(Date.now() + 3_600_000) }),
    );
    const refusal = await run.write(event('step_started', 'step_1')).catch((thrown) => thrown);
    expect(refusal).toBeInstanceOf(TooEarlyError);
    expect(Math.ceil(refusal.retryAfter / 600)).toBe(6);

    shiftClock(3_600_000);
    const { step } = await run.write(event('step_started', 'step_1'));
    expect(step).toMatchObject({ status: 'running', attempt: 2 });
    expect(step).not.toHaveProperty('retryAfter');
  });
});

describe('attributes', () => {
  const change = (changes: object[], fields: object = {}) =>
    event('attr_set', undefined, {
      changes,
      writer: { type: 'step', stepId: 'step_1', attempt: 1 },
      ...fields,
    });

  test('are seeded, changed and removed', async () => {
    const run = await HandRun.running(rig, { attributes: { a: '1', b: '2' } });
    const result = await run.write(
      change([
        { key: 'a', value: null },
        { key: 'c', value: '3' },
      ]),
    );
    expect(result.run!.attributes).toEqual({ b: '2', c: '3' });
    expect((await run.events())[0].eventData.attributes).toEqual({ a: '1', b: '2' });
  });

  test('with a reserved key need leave', async () => {
    const run = await HandRun.running(rig);
    const changes = [{ key: '$own', value: 'x' }];
    await expect(run.write(change(changes))).rejects.toMatchObject(invalid);
    await run.write(change(changes, { allowReservedAttributes: true }));
    expect((await run.get()).attributes).toEqual({ $own: 'x' });
  });

  test('are limited in number, counting those that the run has', async () => {
    const attributes = Object.fromEntries(Array.from({ length: 64 }, (_, index) => [`k${index}`, 'v']));
    const run = await HandRun.running(rig, { attributes });
    await expect(run.write(change([{ key: 'more', value: 'v' }]))).rejects.toMatchObject(invalid);
    await run.write(change([{ key: 'k0', value: 'changed' }]));
  });
});
