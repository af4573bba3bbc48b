import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { resumeHook } from 'workflow/api';
import { newRehearsalId } from '../../../../core/engine/world/stand-ins.ts';
import { FreeholdError } from '../../../../core/node/errors.ts';
import type { Entry } from '../../../../core/protocol/entry.ts';
import type { RehearsedRun } from '../../../../roles/executor/gate/rehearsal.ts';
import { Rehearsals } from '../../../../roles/executor/gate/rehearsals.ts';
import { launch, reaches } from '../../../support/executor-app.ts';
import { Rig } from '../../../support/executor-rig.ts';
import { hostApp, hostProject } from '../../../support/host-app.ts';
import { Ledger } from '../../../support/ledger.ts';
import { fixtureBundle } from '../../../support/bundles.ts';
import { alarmsOf, prefixOf, readRun, VMS } from '../../../support/rehearsed.ts';

async function finished(rig: Rig, name: string, ...args: unknown[]) {
  const { runId, returnValue } = await launch(rig, name, ...args);
  await returnValue;
  return readRun(runId);
}

describe.each(VMS)('a run that was written on %s', (vm) => {
  const other = vm === 'node' ? 'quickjs' : 'node';
  const rig = new Rig({ vm });
  beforeAll(async () => void (await (await rig.start()).executor.deploy(await fixtureBundle('skew'))));
  afterAll(() => rig.remove());

  test.each([
    ['argument', 'step.call', /gives the call of \S+pay \(step_\w+\) other arguments/],
    ['message', 'step.call', /other arguments/],
    ['step', 'step.call', /records the call of \S+ \(step_\w+\), where this engine makes the call of/],
    ['kind', vm === 'node' ? 'step.call' : 'sleep.begin', /which this engine does not come to/],
    ['token', 'hook.await', /gives the hook hook_\w+ other arguments/],
    ['metadata', 'hook.await', /gives the hook hook_\w+ other arguments/],
    ['attributes', 'attributes.set', /gives the change of attributes \w+ other arguments/],
    ['result', 'run.end', /another result/],
  ])(`diverges on ${other}, and only there, by a skewed %s`, async (what, type, reason) => {
    const run = await finished(rig, 'skewed', what);
    expect(await alarmsOf(rig, run, vm)).toEqual([]);
    const [first] = await alarmsOf(rig, run, other);
    expect(first?.reason).toMatch(reason);
    expect(first?.reason).not.toMatch(/is-v8|is-quickjs/);
    expect(run.entries[first!.position]?.op.type).toBe(type);
  });

  test(`diverges on ${other} if its first call is a hook with a random token`, async () => {
    const run = await finished(rig, 'hookFirst');
    expect(await alarmsOf(rig, run, vm)).toEqual([]);
    expect(await alarmsOf(rig, run, other)).not.toEqual([]);
  });

  test('goes on undisturbed after rehearsals, which write nothing', async () => {
    const { runId, returnValue } = await launch(rig, 'skewedThenWait', 'wait');
    await reaches(rig, runId, 'hook_created');
    await rig.dormant();
    const run = await readRun(runId);
    expect(await rig.executor.rehearsals.check(run, other)).toMatchObject({
      position: run.entries.findLastIndex(({ op }) => op.type === 'step.call'),
    });
    expect(await alarmsOf(rig, run, vm)).toEqual([]);
    expect(await rig.metric('freehold_open_runs')).toBe(0);
    expect((await readRun(runId)).entries).toEqual(run.entries);
    await resumeHook('wait', 'go');
    expect(await returnValue).toEqual([vm === 'node' ? 'is-v8' : 'is-quickjs', 'go']);
  });

  test('is rehearsed by an app that hosts its own flow route, while a step is under way there', async () => {
    const shell = await hostProject();
    const ledger = new Ledger(shell.path('notes'));
    const app = await hostApp(shell, { FREEHOLD_DATA: rig.data, FREEHOLD_DEPLOYMENT: 'shop' });
    ledger.hold('last');
    const runId = await app.ask('start', 'journey', ledger.folder, 'journey', 5);
    await ledger.reaches('awake');
    await expect.poll(() => app.ask('resume', 'journey', 'yes')).toBe(runId);
    await ledger.reaches('last');
    const run = await readRun(runId);
    for (const each of VMS) expect(await alarmsOf(rig, run, each)).toEqual([]);
    ledger.release('last');
    expect(await app.ask('result', runId)).toContain('last');
    expect(ledger.entries).toHaveLength(9);

    await app.process.kill();
    await expect(rig.executor.rehearsals.check(run, vm)).rejects.toBeInstanceOf(FreeholdError);
  });
});

describe('the gate', () => {
  const rig = new Rig({ vm: 'quickjs' });
  let run: RehearsedRun;
  beforeAll(async () => {
    await (await rig.start()).executor.deploy(await fixtureBundle('skew'));
    run = await finished(rig, 'skewedEarlier');
  });
  afterAll(() => rig.remove());

  test('names the entry that the SDK cannot replay', async () => {
    const calls = run.entries.flatMap(({ op }, at) => (op.type === 'step.call' ? [at] : []));
    expect(await rig.executor.rehearsals.check(prefixOf(run, calls[1]! + 1), 'node')).toEqual({
      position: calls[0],
      reason: "This engine's replay cannot account for this step.call.",
    });
    expect(await rig.executor.rehearsals.check(run, 'node')).toBeDefined();
  });

  test('replays across the opening of an epoch', async () => {
    const cut = { coreKey: randomBytes(32), fork: 0, length: 1, treeHash: randomBytes(32) };
    const opening: Entry = {
      at: run.entries[1]!.at,
      op: {
        type: 'epoch.open',
        epoch: 1,
        closed: cut,
        streams: [],
        coreKey: cut.coreKey,
        executor: cut.coreKey,
        basis: 'timeout',
      },
    };
    const moved = { ...run, entries: run.entries.toSpliced(2, 0, opening) };
    for (const at of moved.entries.keys())
      expect(await rig.executor.rehearsals.check(prefixOf(moved, at + 1), 'quickjs')).toBeUndefined();
  });

  test('passes a run with no commitment yet, and needs no host for that', async () => {
    const deliver = vi.fn();
    expect(await new Rehearsals({ hosts: { deliver } }).check(prefixOf(run, 2), 'node')).toBeUndefined();
    expect(deliver).not.toHaveBeenCalled();
  });

  test.each(VMS)('throws on %s when a payload cannot be read', async (vm) => {
    const sealer = (await readRun(run.manifest.header.runId)).sealer;
    vi.spyOn(sealer, 'open').mockRejectedValue(new FreeholdError('BLOB_UNAVAILABLE', 'Gone.'));
    await expect(rig.executor.rehearsals.check({ ...run, sealer }, vm)).rejects.toMatchObject({
      code: 'BLOB_UNAVAILABLE',
    });
  });

  test.each([
    ['crashes', () => Promise.reject(new FreeholdError('DELIVERY_FAILED', 'Crashed.')), 'DELIVERY_FAILED'],
    ['replays nothing', () => Promise.resolve({}), 'HOST_UNREACHABLE'],
    ['never answers', () => new Promise<never>(() => undefined), 'TIMED_OUT'],
  ])('throws when the host %s', async (_, deliver, code) => {
    const rehearsals = new Rehearsals({ hosts: { deliver }, replayDeadlineMs: 50 });
    await expect(rehearsals.check(run, 'node')).rejects.toMatchObject({ code });
  });

  test('replays a few runs at once, and gives up on those whose turn does not come', async () => {
    const release: (() => void)[] = [];
    const deliver = vi.fn(() => new Promise<object>((resolve) => release.push(() => resolve({}))));
    const rehearsals = new Rehearsals({ hosts: { deliver }, concurrency: 2, turnDeadlineMs: 20 });
    const checks = [1, 2, 3].map(() => rehearsals.check(run, 'node').catch(({ code }) => code));
    expect(await checks[2]).toBe('TIMED_OUT');
    expect(deliver).toHaveBeenCalledTimes(2);
    for (const go of release) go();
    await Promise.all(checks);
  });

  test('refuses the calls of a rehearsal that is over', async () => {
    const { handler } = rig.executor.connect(() => Promise.resolve({}));
    const write = { runId: run.manifest.header.runId, name: 'late', chunks: [], delivery: newRehearsalId() };
    await expect(handler('streams.write', write, () => new AbortController().signal)).rejects.toMatchObject({
      code: 'DELIVERY_FENCED',
    });
  });
});
