import { type EventResult, slotToEventId } from '@workflow/world';
import { expect, test } from 'vitest';
import type { Call, Params } from '../../../../core/engine/world/calls.ts';
import { runDelivery } from '../../../../core/engine/world/delivery.ts';
import { SharedLogs } from '../../../../core/engine/world/shared-logs.ts';
import { HandRun, QUEUE, slotsOf } from '../../../support/hand-run.ts';
import { startRig } from '../../../support/executor-rig.ts';

async function fanOut(steps: string[]) {
  const rig = await startRig();
  const run = await HandRun.running(rig);
  for (const id of steps) await run.startStep(id);
  const listed: number[] = [];
  const call = async (_method: string, params: Params<'events.list'>) => {
    const page = await rig.world.events.list(params as never);
    listed.push(page.data.length);
    return page;
  };
  const logs = new SharedLogs(call as Call);
  const load = (pagination = {}) =>
    logs.list({
      runId: run.id,
      resolveData: 'skip-step-inputs',
      pagination: { sortOrder: 'asc', ...pagination },
    });
  async function inDelivery<T>(stepId: string, work: () => Promise<T>) {
    let result!: T;
    const delivery = {
      id: stepId,
      messageId: stepId,
      attempt: 1,
      workflow: '',
      payload: { runId: run.id, stepId },
    };
    await runDelivery(QUEUE, async () => void (result = await work()), delivery);
    return result;
  }
  return { run, logs, listed, load, inDelivery };
}

test('the steps of a fan-out read the log once between them, and each sees it up to its own end', async () => {
  const steps = ['step_a', 'step_b', 'step_c'];
  const { run, logs, listed, load, inDelivery } = await fanOut(steps);
  const ends: EventResult[] = [];
  for (const id of steps) ends.push(await run.completeStep(id));

  const pages = await Promise.all(
    steps.map((id, i) => inDelivery(id, () => logs.noting(Promise.resolve(ends[i]!)).then(() => load()))),
  );

  expect(pages.map(({ data }) => data.at(-1)?.eventId)).toEqual([9, 10, 11].map(slotToEventId));
  expect(listed.reduce((sum, count) => sum + count)).toBe(11);
  const rest = await load({ cursor: pages[0]!.cursor });
  expect(slotsOf(rest.data)).toEqual([10, 11]);
});

test("any other listing goes to the executor: a second one, or one after another step's end", async () => {
  const { run, logs, load, inDelivery } = await fanOut(['step_a', 'step_b', 'step_c']);
  const [a, , c] = [
    await run.completeStep('step_a'),
    await run.completeStep('step_b'),
    await run.completeStep('step_c'),
  ];
  const lengthsAfter = (end: EventResult) =>
    inDelivery('step_a', async () => {
      await logs.noting(Promise.resolve(end));
      return [(await load()).data.length, (await load()).data.length];
    });
  expect(await lengthsAfter(a)).toEqual([9, 11]);
  expect(await lengthsAfter(c)).toEqual([11, 11]);
});
