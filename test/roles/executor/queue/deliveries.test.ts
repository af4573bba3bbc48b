import { expect, test } from 'vitest';
import { fixtureBundle } from '../../../support/bundles.ts';
import { launch, resultOf, startApp, Trail } from '../../../support/executor-app.ts';
import { startRig } from '../../../support/executor-rig.ts';
import { HandRun } from '../../../support/hand-run.ts';

test('no more steps work at once than the concurrency limit allows', async () => {
  const rig = await startApp({ concurrency: 2 });
  const trail = new Trail();
  const names = ['a', 'b', 'c', 'd', 'e'];
  const runs = await Promise.all(names.map((name) => launch(rig, 'heldOnly', trail.path, name)));
  await expect.poll(() => trail.marks).toHaveLength(2);
  expect(await rig.metric('freehold_waiting_runs')).toBe(3);
  trail.go();
  expect(await Promise.all(runs.map((run) => run.returnValue))).toEqual(names);
});

test('nested children finish with a single slot', async () => {
  const rig = await startRig({ concurrency: 1 });
  await rig.executor.deploy(await fixtureBundle('children'));
  expect(await resultOf(rig, 'nest', 3)).toBe(3);
});

test('steps that lent out their slot to wait for a run take turns when it ends', async () => {
  const rig = await startRig({ concurrency: 1 });
  const awaited = await HandRun.running(rig, { deploymentId: 'other' });
  const seen = { waiting: 0, working: 0, mostWorking: 0, done: 0 };
  await rig.host(async () => {
    seen.waiting++;
    await rig.world.runs.waitForTerminalStatus!(awaited.id);
    seen.mostWorking = Math.max(seen.mostWorking, ++seen.working);
    await HandRun.pending(rig, { deploymentId: 'other' });
    seen.working--;
    seen.done++;
  });
  for (let count = 0; count < 5; count++) await HandRun.pending(rig);
  await expect.poll(() => seen.waiting).toBe(5);
  await awaited.complete();
  await expect.poll(() => seen.done).toBe(5);
  expect(seen.mostWorking).toBe(1);
});

test("a step keeps its slot while it listens for another run's abort", async () => {
  const rig = await startRig({ concurrency: 1 });
  const parent = await HandRun.running(rig, { deploymentId: 'other' });
  let started = 0;
  await rig.host(async () => {
    started++;
    await (await rig.world.streams.get(parent.id, 'strm_1_system_abort')).getReader().read();
  });
  for (let count = 0; count < 3; count++) await HandRun.pending(rig);
  await parent.get();
  expect(started).toBe(1);
  await rig.world.streams.close(parent.id, 'strm_1_system_abort');
  await expect.poll(() => started).toBe(3);
});

test('a delivery that ends while it waits to get its slot back leaves the limit as it was', async () => {
  const rig = await startRig({ concurrency: 1 });
  const awaited = await HandRun.running(rig, { deploymentId: 'other' });
  const ends: (() => void)[] = [];
  let wait: Promise<unknown> | undefined;
  await rig.host(() => {
    wait ??= rig.world.runs.waitForTerminalStatus!(awaited.id);
    return new Promise<void>((resolve) => ends.push(resolve));
  });
  for (let count = 0; count < 4; count++) await HandRun.pending(rig);
  await expect.poll(() => ends).toHaveLength(2);
  await awaited.complete();
  await awaited.get();
  ends[0]!();
  await wait;
  expect(ends).toHaveLength(2);
  ends[1]!();
  await expect.poll(() => ends).toHaveLength(3);
  expect(await rig.metric('freehold_waiting_runs')).toBe(1);
});
