import { EventSchema, HookSchema, StepSchema, WaitSchema, WorkflowRunSchema } from '@workflow/world';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Rig } from '../../../support/executor-rig.ts';
import { bytes, creation, event, HandRun, stepCreated } from '../../../support/hand-run.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const ENDINGS = {
  run_completed: { output: bytes('output') },
  run_failed: { error: bytes('run error'), errorCode: 'USER_ERROR' },
  run_cancelled: { cancelReason: 'no longer needed' },
};

function story(token: string, ending: keyof typeof ENDINGS = 'run_completed') {
  return [
    creation({ attributes: { a: '1' }, executionContext: { note: 'kept' } }),
    event('run_started'),
    event('attr_set', 'attr_1', { changes: [{ key: 'b', value: '2' }], writer: { type: 'workflow' } }),
    stepCreated('step_1'),
    event('step_started', 'step_1', { ownerMessageId: 'msg_1' }),
    event('step_retrying', 'step_1', { error: bytes('first error'), retryAfter: new Date(5) }),
    event('step_started', 'step_1'),
    event('step_completed', 'step_1', { result: bytes('result') }),
    stepCreated('step_2'),
    event('step_failed', 'step_2', { error: bytes('last error') }),
    event('wait_created', 'wait_1', { resumeAt: new Date(7) }),
    event('wait_completed', 'wait_1', { resumeAt: new Date(7) }),
    event('hook_created', 'hook_1', { token, metadata: bytes('metadata'), isWebhook: true }),
    event('hook_received', 'hook_1', { token, payload: bytes('payload') }),
    event('hook_disposed', 'hook_1', { token }),
    event(ending, undefined, ENDINGS[ending]),
  ];
}

async function told() {
  const run = new HandRun(rig);
  for (const request of story(run.id)) await run.write(request);
  return run;
}

function payloadsIn(value: unknown): string[] {
  if (value instanceof Uint8Array) return [Buffer.from(value).toString()];
  return value instanceof Object ? Object.values(value).flatMap(payloadsIn) : [];
}

test.each(Object.keys(ENDINGS) as (keyof typeof ENDINGS)[])(
  "a history that ends in %s reads back as written, fits the SDK's schemas, and survives a restart",
  async (ending) => {
    const run = new HandRun(rig);
    const requests = story(run.id, ending);
    const schemas = {
      event: EventSchema,
      run: WorkflowRunSchema,
      step: StepSchema,
      wait: WaitSchema,
      hook: HookSchema,
    };
    const answered = [];
    for (const request of requests) {
      const result = await run.write(request);
      for (const [name, schema] of Object.entries(schemas)) {
        const entity = result[name as keyof typeof schemas];
        if (entity) expect(schema.safeParse(entity).error).toBeUndefined();
      }
      answered.push(result.event);
    }
    expect(answered).toMatchObject(requests);

    const before = await run.get();
    await rig.restart();
    expect(await run.events()).toEqual(answered);
    expect(await run.get()).toEqual(before);
    expect(await rig.world.events.get(run.id, answered[7]!.eventId)).toEqual(answered[7]);
  },
);

test('a step shows its attempts, input and outcome', async () => {
  const run = await told();
  expect((await rig.world.steps.list({ runId: run.id })).data).toMatchObject([
    { stepId: 'step_2', status: 'failed', attempt: 0, error: bytes('last error') },
    {
      stepId: 'step_1',
      status: 'completed',
      attempt: 2,
      input: bytes('step_1 input'),
      output: bytes('result'),
    },
  ]);
});

test("resolveData 'none' leaves out every payload", async () => {
  const { id: runId } = await told();
  const waiting = await HandRun.running(rig);
  await waiting.hook('hook_none', 'none', { metadata: bytes('metadata') });
  const { runs, steps, events, hooks } = rig.world;
  const reads = (resolveData: 'none' | 'all') => [
    runs.get(runId, { resolveData }),
    runs.list({ resolveData }),
    runs.waitForTerminalStatus!(runId, { resolveData }),
    steps.get(runId, 'step_1', { resolveData }),
    steps.list({ runId, resolveData }),
    events.list({ runId, resolveData }),
    events.listByCorrelationId({ runId, correlationId: 'step_1', resolveData }),
    hooks.get('hook_none', { resolveData }),
    hooks.getByToken('none', { resolveData }),
    hooks.list({ resolveData }),
  ];
  expect(payloadsIn(await Promise.all(reads('none')))).toEqual([]);
  for (const read of await Promise.all(reads('all'))) expect(payloadsIn(read)).not.toEqual([]);
});

test("resolveData 'skip-step-inputs' leaves out only the inputs of steps, and only from the log", async () => {
  const run = await told();
  const resolveData = 'skip-step-inputs';
  const { data } = await rig.world.events.list({ runId: run.id, resolveData });
  expect(payloadsIn(data)).toEqual(
    payloadsIn(await run.events()).filter((text) => !/^step_. input/.test(text)),
  );

  const started = await (await HandRun.running(rig)).startStep('step_1', { resolveData });
  expect(started.step!.input).toEqual(bytes('step_1 input'));
});

test('a run with retention 0 keeps its history when it ends, and loses its payloads for good', async () => {
  const run = await HandRun.running(rig, { attributes: { $retention: '0' }, allowReservedAttributes: true });
  await run.startStep('step_1');
  await rig.world.streams.write(run.id, 'stream', 'chunk');
  expect(payloadsIn(await run.get())).toEqual(['input']);
  await run.complete();
  await run.completeStep('step_1');

  for (const next of [() => rig.restart(), () => undefined]) {
    for (const resolveData of ['none', 'all'] as const) {
      expect(await rig.world.runs.get(run.id, { resolveData })).toMatchObject({
        status: 'completed',
        expiredAt: expect.any(Date),
      });
    }
    expect(await run.events()).toHaveLength(6);
    expect(payloadsIn([await run.get(), await run.events()])).toEqual([]);
    await expect(rig.world.streams.getChunks(run.id, 'stream')).rejects.toMatchObject({
      name: 'RunExpiredError',
    });
    await next();
  }
});
