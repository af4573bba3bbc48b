import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { fixtureBundle } from '../../support/bundles.ts';
import { dashboardOf } from '../../support/indexer-api.ts';
import { ROOT } from '../../support/scratch.ts';
import { serve } from '../../support/served.ts';
import { MAIN, terminal, until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

it('grows a circle of one by its commands alone, and then loses the founder', async () => {
  const [shell, api] = [terminal(), await upstream()];
  const run = async (...args: string[]) => (await shell.run([...args, '--json'])).json;
  const alone = await serve(shell, ['executor', '--data', 'a'], { env: { FREEHOLD_LIVENESS: 'lan' } });
  await alone.call('/v1/deployments', await fixtureBundle('circle'));
  const [waiting, ended] = [await alone.start('listener', 'go'), await alone.start('errand', api.url, 'one')];
  await Promise.all([alone.hookOf(waiting), alone.result(ended)]);
  expect(await run('status', '--data', 'a')).toMatchObject({
    quorum: { witnesses: 0 },
    tolerates: { executors: 0 },
  });

  const bootstrap = shell.launch([process.execPath, MAIN, 'bootstrap', '--port', '0', '--json']);
  await bootstrap.prints(/\n/);
  await run('init', '--data', 'a', '--name', 'a', '--liveness', 'lan', '--bootstrap', bootstrap.json.address);
  await alone.process.kill('SIGTERM');
  const founder = await serve(shell, ['executor', '--data', 'a']);
  const enter = async (role: string, name: string, invite?: string) => {
    await run(
      'join',
      invite ?? (await run('invite', role, '--data', 'a')).invite,
      '--data',
      name,
      '--name',
      name,
    );
    return serve(shell, [role, '--data', name]);
  };
  const { invite } = await run('invite', 'witness', '--data', 'a');
  const witness = await enter('witness', 'w1', invite);
  await expect(enter('witness', 'late', invite)).rejects.toThrow('The invite has been used');
  const b = await enter('executor', 'b');
  expect((await run('runs', '--data', 'w1')).error.message).toContain('w1 is a witness');
  expect((await fetch(`${witness.url}/v1/status`)).status).toBe(401);
  await enter('witness', 'w2');
  await enter('witness', 'w3');
  await until(async () => (await run('status', '--data', 'w2')).tolerates.witnesses === 1);
  await until(async () => (await b.call('/v1/runs')).data.length === 2);

  // The first witness, too, which once was the whole quorum.
  await Promise.all([founder.process.kill(), witness.process.kill(), bootstrap.kill()]);
  rmSync(shell.path('a'), { recursive: true });
  expect(await run('hook', 'go', '"heard"', '--data', 'b')).toMatchObject({ runId: waiting });
  expect((await run('result', waiting, '--data', 'b')).result).toBe('heard');
  expect((await run('result', ended, '--data', 'b')).result).toEqual(['one']);
  expect((await b.result(await b.start('errand', api.url, 'two'))).result).toEqual(['two']);
  expect((await shell.run(['status', '--data', 'b'])).stdout).toMatch(
    /a +executor +main +\w+ +unreachable[^]*2 of 3 ready/,
  );
});

it('runs a cluster whose commands outlive a frozen executor and a lost one, and keeps its data', async () => {
  const [shell, api] = [terminal(), await upstream('one', 'two')];
  const run = async (...args: string[]) => (await shell.run([...args, '--json'])).json;
  const dev = async () => {
    const launched = shell.launch([
      process.execPath,
      MAIN,
      'dev',
      join(ROOT, 'test/fixtures/circle'),
      '--cluster',
      '--json',
    ]);
    await launched.prints(/\n/);
    return launched;
  };
  const first = await dev();
  const { processes } = first.json;
  expect(processes.map(({ name }: any) => name)).toEqual([
    'executor-1',
    'executor-2',
    'witness-1',
    'witness-2',
    'witness-3',
    'indexer-1',
    'gateway',
    'wake-1',
    'wake-2',
    'blindpeer',
  ]);
  expect((await run('dev', '--cluster')).error.code).toBe('DATA_LOCKED');
  const [one, two] = processes;

  const { runId } = await run('start', 'errand', JSON.stringify(api.url), '"one"', '"two"');
  const [leader, standby] = (await api.reached('one')).pid === one.pid ? [one, two] : [two, one];
  const waiting = run('result', runId);
  process.kill(leader.pid, 'SIGSTOP');
  await api.reached('two');
  expect(await run('inspect', runId)).toMatchObject({ epoch: 1, executor: standby.name });
  process.kill(leader.pid, 'SIGCONT');
  process.kill(standby.pid, 'SIGKILL');
  rmSync(standby.data, { recursive: true });
  expect((await waiting).result).toEqual(['one', 'two']);
  expect((await dashboardOf(first).lists(runId, ({ completedAt }) => completedAt)).epoch).toBe(2);
  expect((await first.kill('SIGTERM')).code).toBe(0);

  rmSync(shell.path('.freehold/indexer-1'), { recursive: true });
  const second = await dev();
  expect((await dashboardOf(second).get('/api/about')).name).toBe('indexer-2');
  await dashboardOf(second).lists(runId);
  expect(second.json.processes.map(({ name }: any) => name)).toContain('executor-3');
  expect(await run('inspect', runId, '--data', '.freehold/executor-3')).toMatchObject({
    status: 'completed',
    epoch: 2,
  });
  // Its members hold its standard error, which closes only when they have ended too.
  await second.kill();
});
