// Where the SDK's manual is silent, its Local World is the reference.
import type { World } from '@workflow/world';
import { createWorld as createLocalWorld } from '@workflow/world-local';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Rig } from '../../../support/executor-rig.ts';
import { bytes, creation, event, HandRun, stepCreated } from '../../../support/hand-run.ts';
import { scratch } from '../../../support/scratch.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const error = bytes('error');
const STEP = 'step_1';
const WRITES = {
  'create again': () => creation(),
  start: () => event('run_started'),
  complete: () => event('run_completed', undefined, { output: bytes('output') }),
  fail: () => event('run_failed', undefined, { error, errorCode: 'USER_ERROR' }),
  cancel: () => event('run_cancelled'),
  'set attribute': () =>
    event('attr_set', 'attr_1', { changes: [{ key: 'k', value: 'v' }], writer: { type: 'workflow' } }),
  'create step': () => stepCreated(STEP),
  'start step': () => event('step_started', STEP),
  'start step lazily': () => event('step_started', STEP, { stepName: 'work', input: bytes('input') }),
  'complete step': () => event('step_completed', STEP, { result: bytes('result') }),
  'fail step': () => event('step_failed', STEP, { error }),
  'retry step': () => event('step_retrying', STEP, { error }),
  'retry step later': () =>
    event('step_retrying', STEP, { error, retryAfter: new Date(Date.now() + 3_600_000) }),
  'create wait': () => event('wait_created', 'wait_1', { resumeAt: new Date(5) }),
  'complete wait': () => event('wait_completed', 'wait_1'),
  'create hook': (runId: string) => event('hook_created', `hook_${runId}`, { token: runId }),
  'create rival hook': (runId: string) => event('hook_created', `hook_2${runId}`, { token: runId }),
  receive: (runId: string) => event('hook_received', `hook_${runId}`, { payload: bytes('payload') }),
  dispose: (runId: string) => event('hook_disposed', `hook_${runId}`),
};
type Write = keyof typeof WRITES;

const HISTORIES: Write[][] = [
  [],
  ['start', 'create step', 'create wait', 'create hook', 'set attribute'],
  ['start', 'start step lazily', 'create wait', 'complete wait', 'create hook', 'dispose'],
  ['start', 'start step lazily', 'complete step'],
  ['start', 'start step lazily', 'fail step'],
  ['start', 'start step lazily', 'retry step later'],
  ['start', 'complete'],
  ['start', 'create step', 'fail'],
  ['start', 'start step lazily', 'create wait', 'create hook', 'cancel'],
];

/** Where Freehold differs on purpose, by the last write of the history. */
const DIFFERENCES: Partial<Record<Write, Partial<Record<Write, string>>>> = {
  // A refusal stores nothing, and a repeat is a conflict.
  dispose: {
    'create hook': 'EntityConflictError, running, +[], steps [running 1], 0 hooks',
    dispose: 'EntityConflictError, running, +[], steps [running 1], 0 hooks',
  },
  // Only a step that was under way has an outcome after the end.
  fail: {
    'complete step': 'RunExpiredError, failed, +[], steps [pending 0], 0 hooks',
    'retry step': 'RunExpiredError, failed, +[], steps [pending 0], 0 hooks',
    'retry step later': 'RunExpiredError, failed, +[], steps [pending 0], 0 hooks',
  },
  // A run ends once, and its sleeps end with it.
  cancel: {
    cancel: 'accepted, cancelled, +[], steps [running 1], 0 hooks',
    'complete wait': 'EntityConflictError, cancelled, +[], steps [running 1], 0 hooks',
  },
};

async function outcomeOf(world: World, history: Write[], last: Write) {
  const run = await HandRun.pending({ world });
  for (const write of history) await run.write(WRITES[write](run.id));
  const before = (await run.types()).length;
  const refusal = await run.write(WRITES[last](run.id)).then(
    () => 'accepted',
    ({ name }) => name,
  );
  const steps = (await world.steps.list({ runId: run.id })).data.map(
    ({ status, attempt }) => `${status} ${attempt}`,
  );
  const hooks = (await world.hooks.list({ runId: run.id })).data.length;
  return [
    refusal,
    (await run.get()).status,
    `+[${(await run.types()).slice(before)}]`,
    `steps [${steps}]`,
    `${hooks} hooks`,
  ].join(', ');
}

describe('every write has the outcome that it has in the Local World', () => {
  test.each(HISTORIES.map((history) => [history.join(', ') || 'creation', history] as const))(
    'after %s',
    async (_, history) => {
      const local = createLocalWorld({ dataDir: scratch() });
      onTestFinished(() => local.close?.());
      const writes = Object.keys(WRITES) as Write[];
      const outcomes = async (world: World) =>
        Object.fromEntries(
          await Promise.all(writes.map(async (write) => [write, await outcomeOf(world, history, write)])),
        );
      expect(await outcomes(rig.world)).toEqual({
        ...(await outcomes(local)),
        ...DIFFERENCES[history.at(-1)!],
      });
    },
  );
});
