// The test is the app here: it takes the deliveries, and makes the calls that the SDK would.
import { describe, expect, test } from 'vitest';
import type { Delivery } from '../../../../core/engine/world/delivery.ts';
import { type Rig, startRig } from '../../../support/executor-rig.ts';
import { creation, event, HandRun } from '../../../support/hand-run.ts';
import { DAY_MS, shiftClock } from '../../../support/machine-conditions.ts';

const STEP = { stepId: 'step_1', stepName: 'work' };

/** Takes deliveries, and ends each only when the test does. */
async function heldDeliveries(rig: Rig) {
  const taken: (Delivery & PromiseWithResolvers<{ timeoutSeconds?: number } | void>)[] = [];
  const session = await rig.host((delivery) => {
    const held = { ...delivery, ...Promise.withResolvers<{ timeoutSeconds?: number } | void>() };
    taken.push(held);
    return held.promise;
  });
  let count = 0;
  async function next() {
    await expect.poll(() => taken.length).toBeGreaterThan(count);
    return taken[count++]!;
  }
  return { taken, next, session };
}

describe('a run is replayed', () => {
  test.each<[string, (run: HandRun) => Promise<unknown>]>([
    ["a hook's payload", (run) => run.receive('hook_1', 'payload', 'resume-1')],
    ['a payload without a resume id', (run) => run.receive('hook_1', 'payload')],
    ['the end of a sleep', (run) => run.write(event('wait_completed', 'wait_1'))],
    ["a step's outcome", (run) => run.completeStep('step_1')],
  ])('for %s whose writer queues nothing, even during a replay', async (_, write) => {
    const rig = await startRig();
    const { next } = await heldDeliveries(rig);
    const run = await HandRun.running(rig);
    await run.hook('hook_1', 'token');
    await run.write(event('wait_created', 'wait_1', { resumeAt: new Date(Date.now() + DAY_MS) }));
    await run.startStep('step_1');
    await next();
    await write(run);
    expect((await next()).payload).toEqual({ runId: run.id });
  });

  test('when its token is taken by force', async () => {
    const rig = await startRig();
    const { next } = await heldDeliveries(rig);
    const victim = await HandRun.running(rig);
    await victim.hook('hook_1', 'token');
    (await next()).resolve();
    await (await HandRun.running(rig, { deploymentId: 'other' })).hook('hook_2', 'token', { force: true });
    expect((await next()).payload).toEqual({ runId: victim.id });
  });

  test('once for all the wakes that came while it had no host, also after a restart', async () => {
    const rig = await startRig();
    const run = await HandRun.running(rig);
    await Promise.all([run.queue(), run.queue()]);
    await rig.restart();
    const { taken, next } = await heldDeliveries(rig);
    (await next()).resolve();
    await rig.dormant();
    expect(taken).toHaveLength(1);
  });

  test('under the id of the message that left a step half-fired', async () => {
    const rig = await startRig();
    const run = await HandRun.running(rig);
    await run.write(
      event('step_started', 'step_1', {
        stepName: 'work',
        input: new Uint8Array(1),
        ownerMessageId: 'msg_owner',
      }),
    );
    await rig.restart();
    expect(await (await heldDeliveries(rig)).next()).toMatchObject({ messageId: 'msg_owner' });
  });

  test('at the time of its appointment, though a later message came since', async () => {
    const rig = await startRig();
    const { next } = await heldDeliveries(rig);
    const run = await HandRun.running(rig);
    (await next()).resolve({ timeoutSeconds: 3600 });
    await rig.dormant();
    await run.queue({}, { delaySeconds: 86_400 });
    await rig.dormant();
    shiftClock(3_600_000);
    await rig.nudge();
    expect((await next()).payload).toEqual({ runId: run.id });
  });
});

describe('a message', () => {
  async function idleRun() {
    const rig = await startRig();
    const host = await heldDeliveries(rig);
    const run = await HandRun.running(rig);
    (await host.next()).resolve();
    return { rig, run, ...host };
  }

  test('that fails comes again under the same id, as its next attempt', async () => {
    const { run, next } = await idleRun();
    const { messageId } = await run.queue(STEP);
    (await next()).reject(new Error('failed'));
    const second = await next();
    expect(second).toMatchObject({ messageId, attempt: 2, payload: STEP });
    second.resolve({ timeoutSeconds: 0 });
    expect(await next()).toMatchObject({ messageId, attempt: 1 });
  });

  test('is dropped while one with its key exists', async () => {
    const { run, next } = await idleRun();
    const first = await run.queue(STEP, { idempotencyKey: 'key' });
    const delivery = await next();
    expect(await run.queue(STEP, { idempotencyKey: 'key' })).toEqual(first);
    delivery.resolve();
    await run.get();
    const { messageId } = await run.queue(STEP, { idempotencyKey: 'key' });
    expect(messageId).not.toBe(first.messageId);
    expect(await next()).toMatchObject({ messageId });
  });

  test('for a retry is not lost to one with its key that is being delivered', async () => {
    const { run, next } = await idleRun();
    await run.queue(STEP, { idempotencyKey: 'key' });
    const waitsForFailingAttempt = await next();
    await run.queue(STEP, { idempotencyKey: 'key', delaySeconds: 0.05 });
    waitsForFailingAttempt.resolve();
    expect((await next()).payload).toMatchObject({ runId: run.id });
  });

  test('that carries the only copy of an input is refused', async () => {
    const { run } = await idleRun();
    await expect(run.queue({ ...STEP, stepInput: { input: new Uint8Array(1) } })).rejects.toMatchObject({
      status: 400,
    });
  });
});

test('more ready runs than fit in memory wait on disk, and all get their turn', async () => {
  const count = 1120;
  const rig = await startRig({ concurrency: 16 });
  const go = Promise.withResolvers<void>();
  const delivered: string[] = [];
  await rig.host(async ({ payload }) => {
    await go.promise;
    delivered.push(payload.runId!);
  });
  const runs = await Promise.all(Array.from({ length: count }, () => HandRun.pending(rig)));
  await expect.poll(() => rig.metric('freehold_waiting_runs')).toBe(count - 16);
  await expect.poll(() => rig.metric('freehold_open_runs')).toBeLessThan(count);
  go.resolve();
  await expect.poll(() => delivered.length).toBe(count);
  expect(delivered.toSorted()).toEqual(runs.map(({ id }) => id));
  await expect.poll(() => rig.metric('freehold_waiting_runs')).toBe(0);
});

describe('max_backlog', () => {
  async function fullBacklog() {
    const rig = await startRig({ max_backlog: 2 });
    const runs = [await HandRun.pending(rig), await HandRun.pending(rig)] as const;
    await expect.poll(() => rig.metric('freehold_waiting_runs')).toBe(2);
    return { rig, runs };
  }

  test("refuses an app's new runs until a host has taken those that wait", async () => {
    const { rig } = await fullBacklog();
    await expect(HandRun.pending(rig)).rejects.toMatchObject({
      name: 'ThrottleError',
      code: 'EXECUTOR_BUSY',
    });
    await HandRun.pending(rig, { deploymentId: 'other' });
    await rig.host(() => undefined);
    await expect.poll(() => rig.metric('freehold_waiting_runs')).toBe(1);
    await HandRun.pending(rig);
  });

  test('lets whoever repeats a creation learn that the run exists', async () => {
    const { runs } = await fullBacklog();
    await expect(runs[0].write(creation())).rejects.toMatchObject({ name: 'EntityConflictError' });
  });

  test('counts a run once however often it is woken, and not once it is cancelled', async () => {
    const { rig, runs } = await fullBacklog();
    for (let wakes = 0; wakes < 5; wakes++) await runs[0].queue().then(() => runs[0].get());
    await runs[1].cancel();
    await expect.poll(() => rig.metric('freehold_waiting_runs')).toBe(1);
  });
});
