import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { expectAllToFinish, fillUntilRefused } from '../support/full-disk.ts';
import { Ledger } from '../support/ledger.ts';
import { serve, tourBundle } from '../support/served.ts';
import { MAIN, terminal, until } from '../support/terminal.ts';

const SEED = Number(process.env.SEED ?? 1);
const STAGES = ['first', 'fan', 'drowsy', 'awake', 'last'];

/** Each kill comes a seeded few milliseconds after its cue. */
function jitter() {
  const delaysMs = fc.sample(fc.noBias(fc.nat(12)), { seed: SEED, numRuns: 20 });
  return () => delay(delaysMs.pop());
}

test.each(['lock', 'keys/api-token', 'store'])(
  `a fresh directory starts after a kill as its %s appears (seed ${SEED})`,
  async (file) => {
    const shell = terminal();
    const doomed = shell.launch([process.execPath, MAIN, 'executor']);
    await until(() => existsSync(shell.path('.freehold', file)));
    await doomed.kill();

    const node = await serve(shell);
    const runId = await node.start('workflow//./app//later', file);
    expect(await node.inspect(runId)).toMatchObject({ status: 'pending', input: [file] });
  },
);

test(`a run killed at every stage gives the right result, and repeats no finished step (seed ${SEED})`, async () => {
  const shell = terminal();
  const ledger = new Ledger(shell.path('notes'));
  const pause = jitter();
  let node = await (await serve(shell)).deployTour();
  const firingsOf = (stepId: string) => ledger.entries.filter((entry) => entry.stepId === stepId).length;
  const firingsWhenFinished = new Map<string, number>();
  async function noteFinishedSteps() {
    const finished = (await node.inspect(runId)).steps.filter(({ status }) => status === 'completed');
    for (const { stepId } of finished)
      if (!firingsWhenFinished.has(stepId)) firingsWhenFinished.set(stepId, firingsOf(stepId));
    return finished.length;
  }
  async function crash() {
    await pause();
    await node.process.kill();
    node = await serve(shell);
  }
  for (const name of ['first', 'fan-1', 'fan-4']) ledger.hold(name);

  // Right after the start is acknowledged.
  const runId = await node.start('journey', ledger.folder, 'go', 1500);
  await crash();
  // It waits through restarts once it has had a first answer.
  const waiting = shell.launch([process.execPath, MAIN, 'result', runId, '--json'], {
    env: { NODE_DEBUG: 'http' },
  });
  await until(() => waiting.stderr.includes('incoming response'));

  // In the middle of a step. Under the SDK's lease, it would not run again before this test's deadline.
  await until(() => ledger.entries.some(({ pid }) => pid === node.process.pid));
  await crash();
  await until(() => ledger.entries.some(({ pid }) => pid === node.process.pid));
  ledger.release('first');

  // With three of five branches finished.
  await until(async () => (await noteFinishedSteps()) === 4);
  await Promise.all([ledger.reaches('fan-1'), ledger.reaches('fan-4')]);
  await crash();
  await Promise.all([ledger.reaches('fan-1', 2), ledger.reaches('fan-4', 2)]);
  ledger.release('fan-1');
  ledger.release('fan-4');

  // Asleep.
  await until(async () => (await node.inspect(runId)).sleeps.length > 0 || ledger.count('awake') > 0);
  await noteFinishedSteps();
  await crash();

  // While a payload is on its way. Its sender tries again, as one does who got no answer.
  await node.hookOf(runId);
  await noteFinishedSteps();
  const payload = { token: 'go', payload: 'yes', resumeId: 'once' };
  const sending = node.fetch('/v1/hooks', payload).catch(() => undefined);
  await crash();
  if (!(await sending)?.ok) await node.fetch('/v1/hooks', payload);

  const { code, json } = await waiting.ended;
  expect([code, json.result]).toEqual([
    0,
    ['first', 'fan-0', 'fan-1', 'fan-2', 'fan-3', 'fan-4', 'yes', 'last'],
  ]);
  expect(firingsWhenFinished.size).toBeGreaterThanOrEqual(7);
  for (const [stepId, firings] of firingsWhenFinished) expect(firingsOf(stepId)).toBe(firings);
  const stages = ledger.entries.map(({ name }) => STAGES.indexOf(name.split('-')[0]!));
  expect(stages).toEqual(stages.toSorted());

  const { transcriptHash } = await node.inspect(runId);
  await shell.run(['export', runId, 'run.freehold']);
  expect((await shell.run(['verify', 'run.freehold', '--json'])).json).toMatchObject({
    valid: true,
    status: 'completed',
    transcriptHash,
  });
});

test('when a write fails the node says so and stops being ready, and a restart loses nothing acknowledged', async () => {
  const shell = terminal();
  // RLIMIT_FSIZE, in blocks of 512 bytes. It leaves room for the bundle, and a stream uses up most of the log's.
  const { length } = await tourBundle();
  const under = ['sh', '-c', `ulimit -f ${Math.ceil(length / 512) + 1000} && exec "$@"`, 'sh'];
  const limited = await (await serve(shell, ['executor'], { under })).deployTour();
  const ballast = Array.from({ length: 16 }, () => randomBytes(length >> 5).toString('hex'));
  await limited.result(await limited.start('chatter', ballast));
  const acknowledged = await fillUntilRefused(limited, 'STORAGE_FAILED');
  await limited.process.kill('SIGTERM');
  await expectAllToFinish(await serve(shell), acknowledged);
});
