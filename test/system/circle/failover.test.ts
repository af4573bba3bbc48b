import { createHash } from 'node:crypto';
import { cpSync } from 'node:fs';
import { expect, it } from 'vitest';
import { inEpoch, sharedCircle } from '../../support/circle.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const circle = sharedCircle();

it('finishes a run whose executor and disk are destroyed in a step, with its stream, hook and sleep', async () => {
  const api = await upstream('middle');
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('journey', api.url, 'go');
  const waiting = b.result(runId);
  await api.reached('middle');
  await b.hookOf(runId);
  await circle.destroy(a);

  // Sent while the run has no leader.
  expect(await b.call('/v1/hooks', { token: 'go', payload: 'resumed' })).toMatchObject({ runId });
  expect(await waiting).toMatchObject({ status: 'completed', result: ['middle', 'resumed'] });
  const [first, second] = api.requests;
  expect(api.requests).toEqual([
    { ...first, pid: a.process.pid },
    { ...first, pid: b.process.pid },
  ]);
  expect(second!.key).toMatch(/^[0-9a-f]{64}$/);
  expect(await b.call(`/v1/runs/${runId}/stream`)).toEqual({
    data: ['before', 'after'],
    next: 2,
    done: true,
  });
  expect(await b.inspect(runId)).toMatchObject({ epoch: 1, executor: b.name });
  expect(await circle.verified(runId, b)).toMatchObject({
    epochs: 2,
    successions: [{ executor: b.name, basis: 'timeout' }],
    streams: [{ chunks: 2, closed: true }],
  });
  expect(circle.errors()).toEqual([]);
});

it('finds every run whose start returned, though its executor died at once', async () => {
  const api = await upstream();
  const [a, b] = await circle.executors({}, {});
  const started: string[] = [];
  const starts = Array.from({ length: 40 }, async (_, i) => {
    const runId = await a.start('errand', api.url, `n${i}`);
    if (started.push(runId) === 10) await circle.destroy(a);
  });
  await Promise.allSettled(starts);

  expect(started.length).toBeGreaterThanOrEqual(10);
  for (const runId of started) expect((await b.result(runId)).status).toBe('completed');
  const listed = (await b.call('/v1/runs?limit=100')).data.map(({ runId }: any) => runId);
  expect(listed).toEqual(expect.arrayContaining(started));
});

it('refuses what a frozen executor writes when it wakes, and lets it stand by again', async () => {
  const api = await upstream('two');
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('errand', api.url, 'one', 'two', 'three');
  await api.reached('two');
  const thaw = circle.freeze(a);
  api.release('two', 'stale');
  expect((await b.result(runId)).result).toEqual(['one', 'two', 'three']);

  thaw();
  expect(await inEpoch(1, runId, a)).toMatchObject({ executor: b.name, result: ['one', 'two', 'three'] });
  const next = await a.start('errand', api.url, 'later');
  expect((await a.result(next)).result).toEqual(['later']);
  expect(await a.inspect(next)).toMatchObject({ executor: a.name, epoch: 0 });
  expect(api.names()).toEqual(['one', 'two', 'two', 'three', 'later']);
  await circle.verified(runId, a);
});

it('has one winner among racing standbys, and goes on when that one dies before its first append', async () => {
  const api = await upstream();
  const [a, b, c] = await circle.executors({}, {}, {});
  // A run that only waits gives its successor nothing to append.
  const runId = await a.start('listener', 'go');
  await a.hookOf(runId);
  const busy = await Promise.all(Array.from({ length: 10 }, (_, i) => a.start('journey', api.url, `t${i}`)));
  const { entries } = await a.inspect(runId);
  await circle.destroy(a);

  const second = await inEpoch(1, runId, b);
  expect(second.entries).toBe(entries + 1);
  for (const each of busy) {
    const [atB, atC] = [await inEpoch(1, each, b), await inEpoch(1, each, c)];
    expect(atB.successions[0]).toEqual(atC.successions[0]);
  }
  const [winner, last] = second.executor === b.name ? [b, c] : [c, b];
  await circle.destroy(winner);
  await last.call('/v1/hooks', { token: 'go', payload: 'heard' });
  expect((await last.result(runId)).result).toBe('heard');
  expect(await circle.verified(runId, last)).toMatchObject({ epochs: 3, status: 'completed' });
  for (const [i, each] of busy.entries()) {
    await until(async () => (await last.fetch('/v1/hooks', { token: `t${i}`, payload: i })).ok);
    expect((await last.result(each)).result).toEqual(['middle', i]);
  }
});

it('takes nothing over from a healthy executor, however long its step', async () => {
  const api = await upstream('slow');
  const [a] = await circle.executors({});
  const runId = await a.start('errand', api.url, 'slow');
  await api.reached('slow');
  const b = (await circle.executors({}, {}))[1];
  // Its sleep outlasts the window twice over.
  const clock = await b.start('journey', api.url, 'tick');
  await until(async () => (await b.call(`/v1/runs/${clock}/stream`)).done);

  api.release('slow');
  expect((await b.result(runId)).result).toEqual(['slow']);
  expect(await b.inspect(runId)).toMatchObject({ epoch: 0, executor: a.name });
  expect(api.named('slow')).toHaveLength(1);
});

it('opens a new epoch after a restore from an old backup, and loses nothing that was acknowledged', async () => {
  const api = await upstream('one', 'three', 'only');
  const [a] = await circle.executors({});
  const { shell } = circle;
  const runId = await a.start('errand', api.url, 'one', 'two', 'three');
  await api.reached('one');
  await circle.kill(a);
  cpSync(a.data, shell.path('backup'), { recursive: true });
  const restarted = await circle.launch(a);
  const unknownToBackup = await restarted.start('errand', api.url, 'only');
  await Promise.all([api.reached('three'), api.reached('only')]);
  expect((await restarted.inspect(runId)).epoch).toBe(0);
  await circle.destroy(a);

  cpSync(shell.path('backup'), a.data, { recursive: true });
  const restored = await circle.launch(a);
  expect((await restored.result(runId)).result).toEqual(['one', 'two', 'three']);
  expect((await restored.result(unknownToBackup)).result).toEqual(['only']);
  expect(api.named('two')).toHaveLength(1);
  // A block signed on the old core would have been a fork.
  expect((await circle.verified(runId, a)).successions).toMatchObject([
    { executor: a.name, basis: 'handoff' },
  ]);
});

it('starts a child on the bundle of a run that it took over', async () => {
  const api = await upstream('parent');
  const [a, b] = await circle.executors({}, {});
  const runId = await a.start('parent', api.url);
  await api.reached('parent');
  await circle.destroy(a);
  expect((await b.result(runId)).result).toEqual(['child']);
});

it('brings 50 MB, and the bundle, to a standby that never had them', async () => {
  const api = await upstream('filled');
  const [a] = await circle.executors({});
  const runId = await a.start('bulky', api.url, 50);
  await api.reached('filled');
  await circle.destroy(a);

  const [c] = await circle.executors({});
  const expected = createHash('sha256');
  for (let i = 0; i < 50; i++)
    expected.update(
      createHash('shake256', { outputLength: 2 ** 20 })
        .update(`${i}`)
        .digest(),
    );
  expect((await c.result(runId)).result).toBe(expected.digest('hex'));
  expect(await c.inspect(runId)).toMatchObject({
    executor: c.name,
    steps: [
      { name: 'fill', attempt: 1 },
      { name: 'call', attempt: 2 },
    ],
  });
});
