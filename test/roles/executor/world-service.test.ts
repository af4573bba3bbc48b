import { AsyncResource } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { startRig } from '../../support/executor-rig.ts';
import { bytes, event, HandRun, stepCreated } from '../../support/hand-run.ts';

/** A run, and a way to go on writing as one of its deliveries after a restart has ended that delivery. */
async function outlivedDelivery() {
  const rig = await startRig();
  const taken = Promise.withResolvers<AsyncResource>();
  await rig.host(() => {
    taken.resolve(new AsyncResource('delivery'));
    return new Promise(() => undefined);
  });
  const run = await HandRun.running(rig);
  const delivery = await taken.promise;
  const asDelivery = <T>(write: () => T) => delivery.runInAsyncScope(write);
  await asDelivery(() => run.startStep('step_1'));
  await asDelivery(() => run.hook('hook_1', 'token'));
  await rig.restart();
  return { rig, run, asDelivery };
}

const attributeFrom = (writer: object, id?: string) =>
  event('attr_set', id, { changes: [{ key: 'k', value: 'v' }], writer });

test('nothing that rests on the replay of a delivery that was given up is stored', async () => {
  const { run, asDelivery } = await outlivedDelivery();
  const before = await run.types();
  const writes = [
    () => run.completeStep('step_1'),
    () => run.startStep('step_2'),
    () => run.batch(stepCreated('step_3')),
    () => run.hook('hook_2', 'token', { force: true }),
    () => run.write(attributeFrom({ type: 'workflow' }, 'attr_1')),
    () => run.complete(),
  ];
  for (const write of writes)
    await expect(asDelivery<unknown>(write)).rejects.toMatchObject({ code: 'DELIVERY_FENCED', status: 503 });
  expect(await run.types()).toEqual(before);
});

test("a step's background work goes on after its delivery has ended", async () => {
  const { rig, run, asDelivery } = await outlivedDelivery();
  await asDelivery(() => HandRun.pending(rig));
  await asDelivery(() => rig.world.streams.write(run.id, 'out', bytes('chunk')));
  await asDelivery(() => run.receive('hook_1', 'payload'));
  await asDelivery(() => run.write(attributeFrom({ type: 'step', stepId: 'step_1', attempt: 1 })));
  expect((await run.types()).slice(-2)).toEqual(['hook_received', 'attr_set']);
});

test('an unknown call, and a call with bad parameters, get coded errors', async () => {
  const { handler } = (await startRig()).executor.connect(() => Promise.resolve({}));
  const signal = () => new AbortController().signal;
  await expect(handler('constructor', {}, signal)).rejects.toMatchObject({ code: 'FORMAT_UNSUPPORTED' });
  await expect(handler('runs.get', { runId: 5 }, signal)).rejects.toMatchObject({ code: 'REQUEST_INVALID' });
  await expect(handler('runs.get', null, signal)).rejects.toMatchObject({ code: 'REQUEST_INVALID' });
});
