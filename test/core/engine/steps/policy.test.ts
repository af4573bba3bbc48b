import { describe, expect, test } from 'vitest';
import { packBundle, unpackBundle } from '../../../../core/engine/bundle.ts';
import { ackOf, mistakeIn } from '../../../../core/engine/steps/policy.ts';
import { launch, resultOf } from '../../../support/executor-app.ts';
import { startRig } from '../../../support/executor-rig.ts';
import { hostApp, hostProject } from '../../../support/host-app.ts';
import { Ledger } from '../../../support/ledger.ts';
import { fixtureBundle } from '../../../support/bundles.ts';
import { readRun, VMS } from '../../../support/rehearsed.ts';

const stepWith = (settings: object) => Object.assign(() => undefined, settings);

async function withSteps(edit: (steps: string) => string) {
  const bundle = unpackBundle(await fixtureBundle('policies'));
  return { ...bundle, steps: Buffer.from(edit(Buffer.from(bundle.steps).toString())) };
}

describe.each(VMS)('on %s', (vm) => {
  async function deployed() {
    const rig = await startRig({ vm });
    await rig.executor.deploy(await fixtureBundle('policies'));
    return rig;
  }

  test('a retry after a recorded error is no doubt, and a policy adds no retry', async () => {
    expect(await resultOf(await deployed(), 'retried')).toEqual([
      2,
      expect.stringMatching(/shakyOnce" failed after 1 retry: attempt 2 failed$/),
      'ran',
    ]);
  });

  test("a step's own level is recorded with its start, whether that is inline, batched or queued", async () => {
    const { runId, returnValue } = await launch(await deployed(), 'acknowledged');
    await returnValue;
    const ops = (await readRun(runId)).entries.map(({ op }) => op);
    const names = new Map(
      ops.flatMap((op) => (op.type === 'step.call' ? [[op.id, op.name.split('//')[2]!]] : [])),
    );
    const levels = { plain: null, final: { type: 'finalized' }, copied: { type: 'survivable' } };
    const starts = ops.filter((op) => op.type === 'step.begin');
    expect(starts).toHaveLength(7);
    for (const { id, ack } of starts) expect(levels).toHaveProperty(names.get(id)!, ack);
  });
});

test('a number of replicas is a level', () => {
  expect(ackOf(stepWith({ ack: { replicas: 2 } }))).toEqual({ type: 'replicas', count: 2 });
});

test.each([
  'Finalized',
  2,
  null,
  {},
  { replicas: 0 },
  { replicas: 1.5 },
  { replicas: '2' },
  { replicas: 2, of: 3 },
])('%j is no ack level', (ack) => {
  expect(ackOf(stepWith({ ack }))).toBeUndefined();
  expect(mistakeIn('charge', stepWith({ ack }))).toContain('`ack` of charge must be');
});

test.each(['once', true, null, undefined])('%j is no recovery policy', (recovery) => {
  expect(mistakeIn('charge', stepWith({ recovery }))).toContain('`recovery` of charge must be');
});

test('a bundle with an invalid setting is refused when it is deployed', async () => {
  const bundle = await withSteps((steps) => steps.replace('ack = "finalized"', 'ack = "final"'));
  await expect((await startRig()).executor.deploy(packBundle(bundle))).rejects.toMatchObject({
    code: 'BUNDLE_INVALID',
    message: expect.stringMatching(/`ack` of \S+final must be/),
  });
});

test('in an app, a step with an invalid setting fails before its body runs', async () => {
  const { steps, orchestrator } = await withSteps((steps) =>
    steps.replace('recovery = "idempotent"', 'recovery = "twice"'),
  );
  const shell = await hostProject();
  shell.write({ 'steps.js': steps, 'orchestrator.js': orchestrator });
  const ledger = new Ledger(shell.path('notes'));
  const app = await hostApp(shell);
  const runId = await app.ask('start', 'halfFired', ledger.folder, 'repeated');
  expect(await app.ask('result', runId)).toMatch(/^FatalError: The `recovery` of \S+repeated must be/);
  expect(ledger.entries).toEqual([]);
});
