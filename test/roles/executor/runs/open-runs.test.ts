import { expect, test } from 'vitest';
import { startRig } from '../../../support/executor-rig.ts';
import { HandRun, stepCreated } from '../../../support/hand-run.ts';

test('a dormant run is closed, is listed without being opened, and reopens once for writers that race', async () => {
  const rig = await startRig();
  const [run, other] = [await HandRun.running(rig), await HandRun.running(rig)];
  const summary = () => rig.world.runs.get(run.id, { resolveData: 'none' });
  const whileOpen = await summary();
  await rig.dormant();
  await rig.restart();
  expect(await summary()).toEqual(whileOpen);
  expect((await rig.world.runs.list({ resolveData: 'none' })).data).toHaveLength(2);
  expect(await rig.metric('freehold_open_runs')).toBe(0);

  await Promise.all(['step_1', 'step_2', 'step_3'].map((id) => run.write(stepCreated(id))));
  await run.cancel();
  await rig.restart();
  expect([(await summary()).status, (await other.get()).status]).toEqual(['cancelled', 'running']);
  expect(await run.events()).toHaveLength(6);
});
