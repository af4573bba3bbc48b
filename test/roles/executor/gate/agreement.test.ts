import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { resumeHook, resumeWebhook } from 'workflow/api';
import type { Entry } from '../../../../core/protocol/entry.ts';
import { lastCommitment } from '../../../../roles/executor/gate/verdict.ts';
import { fixtureBundle } from '../../../support/bundles.ts';
import { launch, reaches, Trail } from '../../../support/executor-app.ts';
import { Rig, startRig } from '../../../support/executor-rig.ts';
import { alarmsOf, fromCapsule, prefixOf, readRun, VMS } from '../../../support/rehearsed.ts';

describe.each(VMS)('no prefix of a run on %s raises an alarm', (vm) => {
  const rig = new Rig({ vm });
  beforeAll(async () => void (await (await rig.start()).executor.deploy(await fixtureBundle('gate'))));
  afterAll(() => rig.remove());

  const begin = (name: string, ...args: unknown[]) => launch(rig, name, ...args);
  async function ended({ runId }: { runId: string }) {
    await rig.world.runs.waitForTerminalStatus!(runId);
    return readRun(runId);
  }
  async function expectNoAlarm(started: { runId: string }, vms = VMS) {
    const run = await ended(started);
    expect(lastCommitment(run.entries)).toBeGreaterThan(0);
    for (const each of vms) expect({ [each]: await alarmsOf(rig, run, each) }).toEqual({ [each]: [] });
  }

  test.each<[string, string, ...unknown[]]>([
    ['a chain', 'chain', 3],
    ['a fan-out', 'fanOut', 7],
    ['sleeps', 'naps'],
    ['retries', 'retried'],
    ['attributes', 'labelled'],
    ['a stream as an argument', 'piped'],
    ['a child workflow', 'parent'],
    ['a large payload', 'chain', 1, randomBytes(300_000).toString('hex')],
    ['errors as arguments', 'passErrors'],
    ['URLs, random values and collections', 'passSurroundings'],
    ['closures', 'passClosure', 3],
    ['an argument that cannot be serialised', 'passUnserialisable'],
    ['calls of every kind at once', 'allAtOnce'],
    ['a hook conflict', 'rivals', 'wanted'],
    ['a sleep left behind by a return', 'leaveBehind', false],
    ['a sleep left behind by a failure', 'leaveBehind', true],
  ])('with %s', async (_, name, ...args) => expectNoAlarm(await begin(name, ...args)));

  test('nor with any script, from a checkpoint anywhere in it', async () => {
    const move = fc.constantFrom('step', 'begin step', 'begin sleep', 'begin hook', 'retry', 'race', 'label');
    const places = fc.array(fc.tuple(fc.nat(), fc.nat()), { minLength: 4, maxLength: 4 });
    const property = fc.asyncProperty(
      fc.array(move, { minLength: 3, maxLength: 9 }),
      places,
      async (script, pairs) => {
        const run = await ended(await begin('scripted', script));
        for (const [end, cut] of pairs) {
          const prefix = prefixOf(run, 1 + (end % run.entries.length));
          for (const source of [prefix, fromCapsule(prefix, 1 + (cut % prefix.entries.length))])
            expect(await rig.executor.rehearsals.check(source, vm)).toBeUndefined();
        }
      },
    );
    await fc.assert(property, { numRuns: 8, seed: 10 });
  });

  test('with the time as an argument, on its own VM', async () => {
    await expectNoAlarm(await begin('passTime'), [vm]);
  });

  test('with a fan-out whose calls are split across commitments', async () => {
    const run = await ended(await begin('fanOut', 300));
    const commitments = run.entries.flatMap(({ op }, at) => (op.type === 'transcript.commit' ? [at] : []));
    expect(commitments.length).toBeGreaterThan(2);
    for (const at of [...commitments.slice(1), run.entries.length])
      expect(await rig.executor.rehearsals.check(prefixOf(run, at), vm)).toBeUndefined();
  });

  test('with a race, and no step body runs', async () => {
    const trail = new Trail();
    const started = await begin('race', trail.path);
    await reaches(rig, started.runId, 'wait_completed');
    await trail.shows('step');
    // The step is still under way in the very worker that rehearses.
    for (const each of VMS) expect(await alarmsOf(rig, await readRun(started.runId), each)).toEqual([]);
    trail.go();
    await expectNoAlarm(started);
    expect(trail.marks).toEqual(['step']);
  });

  test('with a hook that receives many payloads', async () => {
    const started = await begin('collect', 'many');
    await reaches(rig, started.runId, 'hook_created');
    for (const payload of [1, 2, 3]) await resumeHook('many', payload);
    await expectNoAlarm(started);
  });

  test('with an abort', async () => {
    const trail = new Trail();
    const started = await begin('abortOnHook', trail.path, 'abort');
    await trail.shows('held');
    await expect.poll(() => resumeHook('abort', null)).toBeDefined();
    await expectNoAlarm(started);
  });

  test('with the URL of a webhook, on an executor that has another port', async () => {
    const trail = new Trail();
    const started = await begin('webhook', trail.path);
    await expect.poll(() => trail.marks).toHaveLength(1);
    trail.go();
    await reaches(rig, started.runId, 'hook_created');
    await resumeWebhook(
      trail.marks[0]!.split('/').at(-1)!,
      new Request(trail.marks[0]!, { method: 'POST', body: 'x' }),
    );
    const run = await ended(started);
    const successor = await startRig();
    await successor.executor.deploy(await fixtureBundle('gate'));
    // It is of another circle, and would take the first executor's publication for a foreign one.
    const { runId } = await launch(successor, 'chain', 1);
    await reaches(successor, runId, 'run_completed');
    const { code } = (await readRun(runId)).manifest.body;
    const manifest = { ...run.manifest, body: { ...run.manifest.body, code } };
    for (const each of VMS) expect(await alarmsOf(successor, { ...run, manifest }, each)).toEqual([]);
  });

  test.each(['stop', 'label', 'more'])(
    'with the payload "%s" between a replay and the record of its call',
    async (payload) => {
      const run = await ended(await begin('interruptible', payload));
      const [hook] = run.entries.flatMap(({ op }) => (op.type === 'hook.await' ? [op] : []));
      const calledAt = run.entries.findLastIndex(({ op }) => op.type === 'step.call');
      const entries = run.entries.slice(0, calledAt + 1);
      const sealed = await run.sealer.seal(Buffer.from(`devl["${payload}"]`));
      const late: Entry = {
        at: entries[calledAt]!.at,
        op: { type: 'hook.receive', id: hook!.id, payload: sealed, resume: null, act: null },
      };
      entries.splice(lastCommitment(entries), 0, late);
      expect(await rig.executor.rehearsals.check({ ...run, entries }, vm)).toBeUndefined();
    },
  );
});
