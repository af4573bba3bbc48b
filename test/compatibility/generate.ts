// npm run fixtures: kills a circle with runs in flight, and keeps its directories as this release's fixture.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { until } from '../support/terminal.ts';
import { BUNDLE } from './bundle.ts';
import { API_PORT, BOOTSTRAP_PORT, ROLES, stage } from './stage.ts';

const ARCHIVE = join(import.meta.dirname, `${manifest.version}.tar.gz`);
const YEARS = '3650d';
const CONFIG = `
  [gateway]
  port = 17400
  keep_responses_seconds = 315360000
  upstreams.billing = { url = "http://127.0.0.1:${API_PORT}", allow = ["POST /v1/charges"] }
  [wake]
  port = 17440
  [blindpeer]
  port = 17450`;

test(`writes the fixture of ${manifest.version}`, async () => {
  expect(existsSync(ARCHIVE), 'A fixture that has been released is never made again.').toBe(false);
  const { shell, api, ask, startAll } = await stage();
  shell.write({ 'freehold.toml': CONFIG.replace(/^ +/gm, '').trimStart(), hold: '' });
  await ask('executor', 'init', '--bootstrap', `127.0.0.1:${BOOTSTRAP_PORT}`);
  for (const role of ['witness', 'indexer'])
    await ask(role, 'join', (await ask('executor', 'invite', role)).invite, '--name', role);
  const nodes = await startAll();
  const { executor, gateway, wake, blindpeer } = nodes;
  await executor.call('/v1/deployments', BUNDLE);
  const { did } = await executor.call('/v1/status');
  const { grant } = await ask(
    'gateway',
    'grant',
    'billing',
    '--to',
    did,
    '--allow',
    'POST /v1/charges',
    '--expires',
    YEARS,
    '--gateway',
    gateway.url,
  );
  for (const engaging of [
    ['gateway', 'use', grant],
    ['wake', 'hire', 'acme', wake.url, '--expires', YEARS],
    ['custody', 'hire', 'vault', blindpeer.url, '--term', YEARS, '--quota', '1GB'],
  ])
    expect((await ask('executor', ...engaging)).error).toBeUndefined();

  // One value is long enough to be a blob.
  const long = Array.from({ length: 2000 }, (_, index) => (index * 2654435761) % 99991).join();
  const [pruned, ended] = [
    await executor.start('waits', 'pruned', long),
    await executor.start('waits', 'ended', 'first'),
  ];
  await Promise.all([pruned, ended].map((runId) => executor.hookOf(runId)));
  await executor.call('/v1/hooks', { token: 'ended', payload: 'second' });
  expect(await executor.result(ended)).toMatchObject({ result: ['first', 'second'] });
  await ask('executor', 'export', ended, 'run.freehold', '--with-payloads');
  await ask('executor', 'receipt', ended, 'run.receipt.json');
  await ask('executor', 'checkpoint', pruned);
  await ask('executor', 'prune');
  expect(await executor.inspect(pruned)).toMatchObject({ pruned: true });
  await executor.result(await executor.start('naps', 1500));
  await until(async () => (await ask('executor', 'wakes')).services[0].delivered > 0);
  await ask('executor', 'backup', 'executor.backup');

  const waiting = await executor.start('waits', 'waiting', 'first');
  await executor.hookOf(waiting);
  const halfFired = await executor.start('pays');
  await api.reached(1);
  const asleep = await executor.start('naps', 20_000);
  await until(async () => (await ask('executor', 'custody', 'audit')).contracts[0].verdict === 'pass');
  expect(await executor.inspect(asleep)).toMatchObject({ status: 'running', sleeps: [{}] });
  await Promise.all(Object.values(nodes).map(({ process }) => process.kill()));

  shell.write({ 'runs.json': JSON.stringify({ pruned, ended, waiting, halfFired, asleep, long }) });
  const kept = [
    ...ROLES,
    'freehold.toml',
    'runs.json',
    'run.freehold',
    'run.receipt.json',
    'executor.backup',
  ];
  // RocksDB's diagnostics name paths of this machine.
  execFileSync(
    'tar',
    ['-czf', ARCHIVE, '--exclude=LOG*', '--owner=0', '--group=0', '--numeric-owner', ...kept],
    { cwd: shell.directory },
  );
});
