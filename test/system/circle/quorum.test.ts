import { expect, it } from 'vitest';
import { type Enrolled, sharedCircle, statusAt } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const FINALIZED = { FREEHOLD_EXECUTOR_ACK: 'finalized' };

const circle = sharedCircle();
const witnesses = () => circle.witnesses as [Enrolled, Enrolled, Enrolled];

it('works and fails over with one witness down', async () => {
  const api = await upstream('two');
  const [a, b] = await circle.executors({}, {});
  const [w1] = witnesses();
  await circle.kill(w1);
  const runId = await a.start('errand', api.url, 'one', 'two');
  await api.reached('two');
  expect(await statusAt(b)).toMatchObject({
    quorum: { witnesses: 3, needed: 2, ready: 2, met: true },
    tolerates: { witnesses: 0, executors: 1 },
  });
  await circle.destroy(a);
  expect((await b.result(runId)).result).toEqual(['one', 'two']);
});

it('fires nothing with two witnesses down, says so, and resumes by itself', async () => {
  const api = await upstream('one');
  const [a, b] = await circle.executors({}, {});
  const [w1, w2] = witnesses();
  const runId = await a.start('errand', api.url, 'one', 'two');
  await api.reached('one');
  await Promise.all([circle.kill(w1), circle.kill(w2)]);
  api.release('one');

  await until(async () => !(await statusAt(a)).quorum.met);
  const { code, json } = await circle.ask(b, 'start', 'errand', '"url"');
  expect([code, json.error.code]).toEqual([1, 'NO_QUORUM']);
  expect(await (await a.fetch(`/v1/runs/${runId}`)).json()).toMatchObject({ status: 503, code: 'NO_QUORUM' });
  expect(api.names()).toEqual(['one']);

  await circle.launch(w1);
  await api.reached('two');
  expect((await a.result(runId)).result).toEqual(['one', 'two']);
  expect(api.names()).toEqual(['one', 'two']);
});

it('opens no epoch while the witnesses are cut off, and one when they are back', async () => {
  const api = await upstream('one');
  const [a, b] = await circle.executors({}, {});
  const [w1, w2] = witnesses();
  const runId = await a.start('errand', api.url, 'one');
  await api.reached('one');
  const thaws = [circle.freeze(w1), circle.freeze(w2)];
  await circle.destroy(a);
  expect(await (await b.fetch(`/v1/runs/${runId}`)).json()).toMatchObject({ code: 'NO_QUORUM' });
  expect(api.names()).toEqual(['one']);

  for (const thaw of thaws) thaw();
  await api.reached('one', 2);
  expect((await b.result(runId)).result).toEqual(['one']);
  expect((await circle.verified(runId, b)).epochs).toBe(2);
});

it('runs at every level of durability, and holds each to what it asks for', async () => {
  const api = await upstream('before', 'replicas-1');
  const [a, b] = await circle.executors({}, {});
  const [w1, w2] = witnesses();
  const begin = async (ack: string, ...names: string[]) =>
    (await a.call('/v1/runs', { workflow: 'errand', args: [api.url, ...names], ack })).runId;
  for (const ack of ['local', 'replicas=4', 'survivable', 'finalized']) {
    const runId = await begin(ack, 'x', 'y');
    expect((await b.result(runId)).result).toEqual(['x', 'y']);
    expect((await a.inspect(runId)).ack).toBe(ack);
  }
  for (const ack of ['replicas=60', 'always'])
    expect((await a.fetch('/v1/runs', { workflow: 'errand', ack })).status).toBe(400);

  const copied = await begin('replicas=4', 'replicas-1', 'replicas-2');
  await a.call('/v1/runs', { workflow: 'careful', args: [api.url], ack: 'local' });
  await Promise.all([api.reached('before'), api.reached('replicas-1')]);
  await Promise.all([circle.kill(w1), circle.kill(w2)]);
  api.release('replicas-1');
  api.release('before');
  await api.reached('ordinary');
  await until(async () => !(await statusAt(a)).quorum.met);
  // That step asks for more than its run does.
  expect(api.named('careful')).toEqual([]);
  await circle.launch(w1);
  await api.reached('careful');
  await circle.settled();
  await a.result(await begin('survivable', 'z'));
  expect(api.named('replicas-2')).toEqual([]);
  await circle.launch(w2);
  expect((await a.result(copied)).status).toBe('completed');
});

it('keeps every finalized step when closures race the certificates', async () => {
  const api = await upstream();
  const [a, b] = await circle.executors({ ...FINALIZED, FREEHOLD_EXECUTOR_FAULTY_WITNESSES: '1' }, {});
  const names = (run: number) => Array.from({ length: 8 }, (_, step) => `${run}-${step}`);
  const runs = await Promise.all([0, 1, 2, 3].map((run) => a.start('errand', api.url, ...names(run))));
  await api.reached('0-2');
  const logged = b.process.stderr.length;
  const thaw = circle.freeze(a);
  // It wakes, and goes on certifying, just as the closures are being proposed.
  await until(() => b.process.stderr.includes('is silent', logged));
  thaw();

  for (const [run, runId] of runs.entries()) {
    expect((await b.result(runId)).result).toEqual(names(run));
    // A step that fired was final, so the history never went back behind it.
    const fired = api.names().filter((name) => name.startsWith(`${run}-`));
    expect(fired).toEqual(fired.toSorted());
    await circle.verified(runId, b);
  }
});

it('goes on after every process has been killed at once', async () => {
  const api = await upstream('two');
  const [a, b] = await circle.executors(FINALIZED, {});
  const [w1, w2, w3] = witnesses();
  const runId = await a.start('errand', api.url, 'one', 'two');
  await api.reached('two');
  await Promise.all([a, b, w1, w2, w3].map((member) => circle.kill(member)));
  const [restarted] = await Promise.all([b, w2, w3].map((member) => circle.launch(member)));
  await api.reached('two', 2);
  expect((await restarted!.result(runId)).result).toEqual(['one', 'two']);
  expect(api.named('one')).toHaveLength(1);
});
