import { expect, it } from 'vitest';
import { filesHolding } from '../../core/journal/disk.ts';
import { inEpoch, sharedCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();

it('moves a run between two steps, there and back, and repeats none', async () => {
  const api = await upstream();
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('patrol', api.url);
  await api.reached('3');
  expect(await b.call('/v1/handoff', { runs: [runId], wait_seconds: 10 })).toMatchObject({
    moved: [{ runId, executor: b.name, epoch: 1 }],
  });
  const last = api.requests.length + 5;
  api.holdThenAnswer(`${last}`, 'stop');
  expect((await api.reached(`${last}`)).pid).toBe(b.process.pid);
  expect(api.names()).toEqual(Array.from({ length: last + 1 }, (_, count) => `${count}`));

  // A step that outlasts the wait is left half-fired.
  const { json } = await circle.ask(a, 'handoff', '--from', b.name, '--wait', '0');
  expect(json).toEqual({ moved: [{ runId, executor: a.name, epoch: 2 }], kept: [] });
  expect((await a.result(runId)).result).toBe(last);
  expect((await circle.verified(runId, b)).successions.map(({ basis }: any) => basis)).toEqual([
    'handoff',
    'handoff',
  ]);

  const refused = await circle.ask(a, 'handoff', runId);
  expect([refused.code, refused.json.kept[0].code]).toEqual([1, 'RUN_ENDED']);
  expect(circle.errors()).toEqual([]);
});

it('lets its steps finish and hands its runs off when it is told to stop', async () => {
  const api = await upstream('one');
  const [a, b] = await circle.executors({ FREEHOLD_EXECUTOR_DRAIN_SECONDS: '60' }, {});
  const [busy, idle] = [await a.start('errand', api.url, 'one', 'two'), await a.start('listener', 'go')];
  await Promise.all([api.reached('one'), a.hookOf(idle)]);
  const stopped = circle.kill(a, 'SIGTERM');
  await inEpoch(1, idle, b);
  const answer = 'x'.repeat(100_000);
  api.release('one', answer);
  expect((await stopped).code).toBe(0);

  expect((await b.result(busy)).result).toEqual([answer, 'two']);
  expect(api.requests.map(({ pid }) => pid)).toEqual([a.process.pid, b.process.pid]);
  for (const runId of [busy, idle])
    expect((await b.inspect(runId)).successions).toEqual([{ epoch: 1, executor: b.name, basis: 'handoff' }]);
  expect((await b.call('/v1/handoff', {})).kept).toMatchObject([{ runId: idle, code: 'NO_STANDBY' }]);
  await b.call(`/v1/runs/${idle}/cancel`, {});
});

it('gives a token to one hook in the circle, and to another when that is done or forced', async () => {
  const [a, b] = await circle.executors({}, {});
  const rivals = await Promise.all([a, b, a, b].map((executor) => executor.start('listener', 'shared')));
  const statuses = () => Promise.all(rivals.map(async (runId) => (await a.inspect(runId)).status));
  await until(async () => (await statuses()).filter((status) => status === 'completed').length === 3);
  const holder = rivals[(await statuses()).indexOf('running')]!;

  const other = (await a.inspect(holder)).executor === a.name ? b : a;
  const taker = await other.start('listener', 'shared', true);
  await other.hookOf(taker);
  for (const executor of [a, b]) expect((await executor.result(holder)).result).toBe('HookForceClaimedError');
  expect(await (other === a ? b : a).call('/v1/hooks', { token: 'shared', payload: 'mine' })).toMatchObject({
    runId: taker,
  });
  expect((await a.result(taker)).result).toBe('mine');
  expect((await b.fetch('/v1/hooks', { token: 'shared', payload: 0 })).status).toBe(404);
  const next = await b.start('listener', 'shared');
  expect(await a.hookOf(next)).toBe('shared');
  await a.call(`/v1/runs/${next}/cancel`, {});
});

it("shows witnesses no payload, and erases a run's keys at every member", async () => {
  const api = await upstream('secret');
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('forgetful', api.url);
  await api.reached('secret');
  api.release('secret', 'the answer in plain');
  await until(async () => (await b.result(runId)).expired);
  await circle.destroy(a);

  expect(await b.result(runId)).toMatchObject({ status: 'completed', result: null, expired: true });
  expect(filesHolding(circle.at(circle.witnesses[0]!).data, runId)).not.toEqual([]);
  for (const secret of ['the answer in plain', api.url, 'forgetful'])
    expect(filesHolding(circle.at(circle.witnesses[0]!).data, secret)).toEqual([]);
});

it('resumes on QuickJS, and on the pinned engine where QuickJS would make another call', async () => {
  const api = await upstream('two', 'v8');
  const [a, b] = await circle.executors({}, { FREEHOLD_EXECUTOR_VM: 'quickjs' });
  const [plain, skewed] = [
    await a.start('errand', api.url, 'one', 'two', 'three'),
    await a.start('skewed', api.url),
  ];
  await Promise.all([api.reached('two'), api.reached('v8')]);
  await circle.destroy(a);

  expect((await b.result(plain)).result).toEqual(['one', 'two', 'three']);
  expect(await b.inspect(plain)).toMatchObject({ epoch: 1, vm: 'quickjs' });
  expect((await b.result(skewed)).result).toBe('v8');
  expect(await b.inspect(skewed)).toMatchObject({ epoch: 1, vm: 'node' });
  await circle.verified(plain, b);
});

it('halts the one run that no engine replays rightly, names the entry, and goes on once that is mended', async () => {
  const api = await upstream('paris', 'one');
  const [a, b] = await circle.executors({ SITE: 'paris' }, { SITE: 'oslo' });
  const [impure, plain] = [await a.start('impure', api.url), await a.start('errand', api.url, 'one')];
  await Promise.all([api.reached('paris'), api.reached('one')]);
  const { entries } = await a.inspect(impure);
  await circle.destroy(a);

  expect((await b.result(plain)).result).toEqual(['one']);
  const { halted } = await inEpoch(1, impure, b);
  // The call is followed by the entry that began it.
  expect(halted).toEqual({ position: entries - 2, reason: expect.stringContaining('arguments') });
  const { code, json } = await circle.ask(b, 'result', impure);
  expect([code, json.error.code, json.error.details]).toEqual([1, 'RUN_HALTED', { position: entries - 2 }]);
  expect([api.named('oslo'), api.named('paris').length]).toEqual([[], 1]);

  await circle.kill(b);
  const mended = await circle.launch(b, { SITE: 'paris' });
  await circle.settled();
  await mended.call('/v1/handoff', { runs: [impure], to: b.name });
  expect((await mended.result(impure)).result).toBe('paris');
});
