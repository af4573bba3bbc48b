import { expect, it } from 'vitest';
import { formCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const FINALIZED = { FREEHOLD_EXECUTOR_ACK: 'finalized' };

it('works and fails over with one witness down', async () => {
  const [circle, api] = [await formCircle(), await upstream('two')];
  await circle.destroy('w1');
  const runId = await circle.at('a').start('errand', api.url, 'one', 'two');
  await api.reached('two');
  expect(await circle.status('b')).toMatchObject({
    quorum: { witnesses: 3, needed: 2, ready: 2, met: true },
    tolerates: { witnesses: 0, executors: 1 },
  });
  await circle.destroy('a');
  expect((await circle.at('b').result(runId)).result).toEqual(['one', 'two']);
});

it('fires nothing with two witnesses down, says so, and resumes by itself', async () => {
  const [circle, api] = [await formCircle(), await upstream('one')];
  const a = circle.at('a');
  const runId = await a.start('errand', api.url, 'one', 'two');
  await api.reached('one');
  await Promise.all([circle.kill('w1'), circle.kill('w2')]);
  api.release('one');

  await until(async () => !(await circle.status('a')).quorum.met);
  const { code, json } = await circle.shell.run(['start', 'errand', '"url"', '--data', 'b', '--json']);
  expect([code, json.error.code]).toEqual([1, 'NO_QUORUM']);
  expect(await (await a.fetch(`/v1/runs/${runId}`)).json()).toMatchObject({ status: 503, code: 'NO_QUORUM' });
  expect(api.names()).toEqual(['one']);

  await circle.launch('w1');
  await api.reached('two');
  expect((await a.result(runId)).result).toEqual(['one', 'two']);
  expect(api.names()).toEqual(['one', 'two']);
});

it('opens no epoch while the witnesses are cut off, and one when they are back', async () => {
  const [circle, api] = [await formCircle(), await upstream('one')];
  const runId = await circle.at('a').start('errand', api.url, 'one');
  await api.reached('one');
  for (const name of ['w1', 'w2']) circle.signal(name, 'SIGSTOP');
  await circle.destroy('a');
  expect(await (await circle.at('b').fetch(`/v1/runs/${runId}`)).json()).toMatchObject({ code: 'NO_QUORUM' });
  expect(api.names()).toEqual(['one']);

  for (const name of ['w1', 'w2']) circle.signal(name, 'SIGCONT');
  await api.reached('one', 2);
  expect((await circle.at('b').result(runId)).result).toEqual(['one']);
  expect((await circle.verified(runId, 'b')).epochs).toBe(2);
});

it('runs at every level of durability, and holds each to what it asks for', async () => {
  const [circle, api] = [await formCircle(), await upstream('before', 'replicas-1')];
  const a = circle.at('a');
  const begin = async (ack: string, ...names: string[]) =>
    (await a.call('/v1/runs', { workflow: 'errand', args: [api.url, ...names], ack })).runId;
  for (const ack of ['local', 'replicas=4', 'survivable', 'finalized']) {
    const runId = await begin(ack, 'x', 'y');
    expect((await circle.at('b').result(runId)).result).toEqual(['x', 'y']);
    expect((await a.inspect(runId)).ack).toBe(ack);
  }
  for (const ack of ['replicas=5', 'always'])
    expect((await a.fetch('/v1/runs', { workflow: 'errand', ack })).status).toBe(400);

  const copied = await begin('replicas=4', 'replicas-1', 'replicas-2');
  await a.call('/v1/runs', { workflow: 'careful', args: [api.url], ack: 'local' });
  await Promise.all([api.reached('before'), api.reached('replicas-1')]);
  await Promise.all([circle.kill('w1'), circle.kill('w2')]);
  api.release('replicas-1');
  api.release('before');
  await api.reached('ordinary');
  await until(async () => !(await circle.status('a')).quorum.met);
  // That step asks for more than its run does.
  expect(api.named('careful')).toEqual([]);
  await circle.launch('w1');
  await api.reached('careful');
  await circle.settled();
  await a.result(await begin('survivable', 'z'));
  expect(api.named('replicas-2')).toEqual([]);
  await circle.launch('w2');
  expect((await a.result(copied)).status).toBe('completed');
});

it('keeps every finalized step when closures race the certificates', async () => {
  const executors = { a: { ...FINALIZED, FREEHOLD_EXECUTOR_FAULTY_WITNESSES: '1' }, b: {} };
  const [circle, api] = [await formCircle(executors), await upstream()];
  const names = (run: number) => Array.from({ length: 8 }, (_, step) => `${run}-${step}`);
  const runs = await Promise.all(
    [0, 1, 2, 3].map((run) => circle.at('a').start('errand', api.url, ...names(run))),
  );
  await api.reached('0-2');
  circle.signal('a', 'SIGSTOP');
  // It wakes, and goes on certifying, just as the closures are being proposed.
  await until(() => circle.at('b').process.stderr.includes('is silent'));
  circle.signal('a', 'SIGCONT');

  for (const [run, runId] of runs.entries()) {
    expect((await circle.at('b').result(runId)).result).toEqual(names(run));
    // A step that fired was final, so the history never went back behind it.
    const fired = api.names().filter((name) => name.startsWith(`${run}-`));
    expect(fired).toEqual(fired.toSorted());
    await circle.verified(runId, 'b');
  }
});

it('goes on after every process has been killed at once', async () => {
  const [circle, api] = [await formCircle({ a: FINALIZED, b: {} }), await upstream('two')];
  const runId = await circle.at('a').start('errand', api.url, 'one', 'two');
  await api.reached('two');
  await Promise.all(['a', 'b', 'w1', 'w2', 'w3'].map((name) => circle.kill(name)));
  await Promise.all(['b', 'w2', 'w3'].map((name) => circle.launch(name)));
  await api.reached('two', 2);
  expect((await circle.at('b').result(runId)).result).toEqual(['one', 'two']);
  expect(api.named('one')).toHaveLength(1);
});
