import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test, vi } from 'vitest';
import { getRun, resumeHook } from 'workflow/api';
import { editedBundle, launch, reaches, resultOf, startApp } from '../../../support/executor-app.ts';
import { DAY_MS, shiftClock } from '../../../support/machine-conditions.ts';

test('old runs wait for weeks across redeploys and a restart, and finish on their own bundle', async () => {
  const rig = await startApp();
  const [early, late, parent] = [
    await launch(rig, 'editionAfterHook', 'early'),
    await launch(rig, 'editionAfterHook', 'late'),
    await launch(rig, 'latestAfterHook', 'parent'),
  ];
  for (const { runId } of [early, late, parent]) await reaches(rig, runId, 'hook_created');

  await rig.executor.deploy(await editedBundle('first edition', 'second edition'));
  const fresh = await resultOf(rig, 'edition');
  await resumeHook('early', null);
  const old = await early.returnValue;
  expect([old.edition, fresh.edition]).toEqual(['first edition', 'second edition']);
  expect(old.threadId).not.toBe(fresh.threadId);

  await rig.executor.deploy(await editedBundle('first edition', 'third edition'));
  shiftClock(30 * DAY_MS);
  await rig.restart();
  expect(await resultOf(rig, 'edition')).toMatchObject({ edition: 'third edition' });
  await Promise.all([resumeHook('late', null), resumeHook('parent', null)]);
  expect(await getRun(late.runId).returnValue).toMatchObject({ edition: 'first edition' });
  // Its children: one on its own bundle, and one with deploymentId 'latest'.
  expect(await getRun(parent.runId).returnValue).toEqual(['first edition', 'third edition']);
});

test("an old bundle's idle worker is stopped, and started again for its next run", async () => {
  const rig = await startApp();
  const first = await resultOf(rig, 'edition');
  const run = await launch(rig, 'editionAfterHook', 'token');
  await reaches(rig, run.runId, 'hook_created');
  await rig.executor.deploy(await editedBundle('first edition', 'second edition'));

  const stops = vi.spyOn(Worker.prototype, 'terminate');
  let elapsedMs = performance.now();
  vi.spyOn(performance, 'now').mockImplementation(() => (elapsedMs += 60_000));
  onTestFinished(() => void vi.restoreAllMocks());
  await expect.poll(() => stops.mock.calls).toHaveLength(1);
  vi.restoreAllMocks();

  await resumeHook('token', null);
  const again = await run.returnValue;
  expect(again.edition).toBe('first edition');
  expect(again.threadId).not.toBe(first.threadId);
});

test('a bundle that does not load, and a workflow that is not in the bundle, change nothing', async () => {
  const rig = await startApp();
  const before = rig.executor.current();
  await expect(rig.executor.deploy(await editedBundle('first edition', '"'))).rejects.toMatchObject({
    code: 'BUNDLE_INVALID',
  });
  await expect(launch(rig, 'ecko')).rejects.toMatchObject({
    code: 'WORKFLOW_UNKNOWN',
    message: expect.stringContaining('echo'),
  });
  expect([rig.executor.current(), (await rig.world.runs.list()).data]).toEqual([before, []]);
  expect(await resultOf(rig, 'echo', 1)).toBe(1);
});

test('a step that throws from a timer ends only its worker, and runs again in a new one', async () => {
  expect(await resultOf(await startApp(), 'crashing', 'throw', 1)).toBe(2);
});

test('a step that always calls process.exit fails when its retries are spent, and the executor goes on', async () => {
  const rig = await startApp();
  await expect(resultOf(rig, 'crashing', 'exit', 99)).rejects.toThrow(/retr/);
  expect(await resultOf(rig, 'echo', 1)).toBe(1);
});
