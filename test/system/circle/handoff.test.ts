import { expect, it } from 'vitest';
import { filesHolding } from '../../core/journal/disk.ts';
import { formCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

it('moves a run between two steps, there and back, and repeats none', async () => {
  const [circle, api] = [await formCircle(), await upstream('end')];
  const [a, b] = [circle.at('a'), circle.at('b')];
  const names = Array.from({ length: 150 }, (_, i) => `${i}`);
  const runId = await a.start('errand', api.url, ...names, 'end');
  await api.reached('3');
  expect(await b.call('/v1/handoff', { runs: [runId], wait_seconds: 10 })).toMatchObject({
    moved: [{ runId, executor: 'b', epoch: 1 }],
  });
  await api.reached('end');
  expect(api.names()).toEqual([...names, 'end']);

  // A step that outlasts the wait is left half-fired.
  const { json } = await circle.shell.run(['handoff', '--from', 'b', '--wait', '0', '--data', 'a', '--json']);
  expect(json).toEqual({ moved: [{ runId, executor: 'a', epoch: 2 }], kept: [] });
  expect((await a.result(runId)).result).toEqual([...names, 'end']);
  expect((await circle.verified(runId, 'b')).successions.map(({ basis }: any) => basis)).toEqual(['handoff', 'handoff']);

  const refused = await circle.shell.run(['handoff', runId, '--data', 'a', '--json']);
  expect([refused.code, refused.json.kept[0].code]).toEqual([1, 'RUN_ENDED']);
  expect(circle.errors()).toEqual([]);
});

it('lets its steps finish and hands its runs off when it is told to stop', async () => {
  const [circle, api] = [await formCircle({ a: { FREEHOLD_EXECUTOR_DRAIN_SECONDS: '60' }, b: {} }), await upstream('one')];
  const [a, b] = [circle.at('a'), circle.at('b')];
  const [busy, idle] = [await a.start('errand', api.url, 'one', 'two'), await a.start('listener', 'go')];
  await Promise.all([api.reached('one'), a.hookOf(idle)]);
  const stopped = circle.kill('a', 'SIGTERM');
  await circle.epochOf(idle, 'b', 1);
  const answer = 'x'.repeat(100_000);
  api.release('one', answer);
  expect((await stopped).code).toBe(0);

  expect((await b.result(busy)).result).toEqual([answer, 'two']);
  expect(api.requests.map(({ pid }) => pid)).toEqual([a.process.pid, b.process.pid]);
  for (const runId of [busy, idle])
    expect((await b.inspect(runId)).successions).toEqual([{ epoch: 1, executor: 'b', basis: 'handoff' }]);
  expect((await b.call('/v1/handoff', {})).kept).toMatchObject([{ runId: idle, code: 'NO_STANDBY' }]);
});

it('gives a token to one hook in the circle, and to another when that is done or forced', async () => {
  const circle = await formCircle();
  const [a, b] = [circle.at('a'), circle.at('b')];
  const rivals = await Promise.all([a, b, a, b].map((executor) => executor.start('listener', 'shared')));
  const statuses = () => Promise.all(rivals.map(async (runId) => (await a.inspect(runId)).status));
  await until(async () => (await statuses()).filter((status) => status === 'completed').length === 3);
  const holder = rivals[(await statuses()).indexOf('running')]!;

  const other = (await a.inspect(holder)).executor === 'a' ? b : a;
  const taker = await other.start('listener', 'shared', true);
  await other.hookOf(taker);
  for (const executor of [a, b]) expect((await executor.result(holder)).result).toBe('HookForceClaimedError');
  expect(await (other === a ? b : a).call('/v1/hooks', { token: 'shared', payload: 'mine' })).toMatchObject({ runId: taker });
  expect((await a.result(taker)).result).toBe('mine');
  expect((await b.fetch('/v1/hooks', { token: 'shared', payload: 0 })).status).toBe(404);
  expect(await a.hookOf(await b.start('listener', 'shared'))).toBe('shared');
});

it("shows witnesses no payload, and erases a run's keys at every member", async () => {
  const [circle, api] = [await formCircle(), await upstream('secret')];
  const runId = await circle.at('a').start('forgetful', api.url);
  await api.reached('secret');
  api.release('secret', 'the answer in plain');
  await until(async () => (await circle.at('b').result(runId)).expired);
  await circle.destroy('a');

  expect(await circle.at('b').result(runId)).toMatchObject({ status: 'completed', result: null, expired: true });
  expect(filesHolding(circle.shell.path('w1'), runId)).not.toEqual([]);
  for (const secret of ['the answer in plain', api.url, 'forgetful'])
    expect(filesHolding(circle.shell.path('w1'), secret)).toEqual([]);
});
