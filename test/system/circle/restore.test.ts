import { readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { fromHex } from '../../../core/protocol/bytes.ts';
import { verifyView } from '../../../roles/indexer/proof/verify-view.ts';
import { fixtureBundle } from '../../support/bundles.ts';
import { inEpoch, RealCircle } from '../../support/circle.ts';
import { IndexerApi } from '../../support/indexer-api.ts';
import { serve } from '../../support/served.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

/** With no timers, a run that falls asleep stays so until another executor has it. */
const ASLEEP = { FREEHOLD_EXECUTOR_TIMERS: 'false' };

test('from the recovery keys and one blind peer, runs outlive every executor and then every witness', async () => {
  const circle = new RealCircle();
  onTestFinished(() => circle.close());
  const { shell } = circle;
  const freehold = async (...args: string[]) => {
    const { stderr, json } = await shell.run([...args, '--json']);
    expect(stderr).toBe('');
    return json;
  };
  const [founder, custodian, bundle, api] = await Promise.all([
    circle.form(),
    serve(shell, ['blindpeer', '--data', 'vault']),
    fixtureBundle('circle'),
    upstream(),
  ]);
  await founder.call('/v1/deployments', bundle);
  const finished = await founder.start('bulky', api.url, 1);
  const { result: digest } = await founder.result(finished);
  const [streaming, waiting] = [
    await founder.start('journey', api.url, 'go'),
    await founder.start('listener', 'later'),
  ];
  await Promise.all([
    founder.hookOf(waiting),
    until(async () => (await founder.inspect(streaming)).steps[2]?.status === 'completed'),
  ]);

  // The custodian gets these runs as checkpoints, and never has the blocks below those.
  for (const runId of [streaming, waiting]) await freehold('checkpoint', runId, '--data', 'founder');
  await freehold('prune', '--data', 'founder');
  await freehold('custody', 'hire', 'vault', custodian.url, '--data', 'founder');
  await freehold('backup', 'keys.json', '--recovery-keys', '--data', 'founder');

  // While the witnesses live, the keys admit an executor, and nothing is broken.
  await circle.destroy(founder);
  const early = await shell.run([
    'restore',
    'keys.json',
    '--new-circle',
    '--from',
    custodian.url,
    '--data',
    'early',
    '--json',
  ]);
  expect(early.json.error.code).toBe('CIRCLE_ALIVE');
  await freehold('restore', 'keys.json', '--name', 'second', '--data', 'second');
  const second = await circle.launch({ name: 'second', role: 'executor' }, ASLEEP);
  await Promise.all([streaming, waiting].map((runId) => inEpoch(1, runId, second)));
  const asleep = await second.start('napper', api.url, 'woken', 5000);
  await until(async () => (await second.inspect(asleep)).sleeps.length);
  await until(async () => {
    const [{ heldBytes, coveredBytes }] = (await second.call('/v1/custody')).contracts;
    return heldBytes === coveredBytes;
  }, 100);
  expect((await second.inspect(asleep)).status).toBe('running');

  for (const member of [second, ...circle.witnesses]) await circle.destroy(member);
  await custodian.process.kill();
  const { url } = await serve(shell, ['blindpeer', '--data', 'vault']);
  const unflagged = await shell.run(['restore', 'keys.json', '--from', url, '--data', 'heir']);
  expect([unflagged.code, unflagged.stderr]).toEqual([2, expect.stringContaining('add --new-circle')]);
  const adopted = await freehold(
    'restore',
    'keys.json',
    '--new-circle',
    '--from',
    url,
    '--name',
    'heir',
    '--data',
    'heir',
  );
  expect(adopted).toMatchObject({ runs: 4, unfinished: 3, lost: [] });

  // With a blob gone, its run is named as lost, and the others are adopted all the same.
  const files = readdirSync(shell.path('vault/vaults'), { recursive: true }).map((name) =>
    shell.path('vault/vaults', String(name)),
  );
  rmSync(files.find((file) => Math.round(statSync(file).size / 2 ** 20) === 1)!);
  const partial = await shell.run([
    'restore',
    'keys.json',
    '--new-circle',
    '--from',
    url,
    '--data',
    'partial',
    '--json',
  ]);
  expect([partial.code, partial.json]).toMatchObject([1, { runs: 3, lost: [{ runId: finished }] }]);

  const heir = await circle.launch({ name: 'heir', role: 'executor' });
  expect(await heir.result(asleep)).toMatchObject({ status: 'completed', result: 'woken' });
  await heir.call('/v1/hooks', { token: 'go', payload: 'gone' });
  expect((await heir.result(streaming)).result).toEqual(['middle', 'gone']);
  expect((await heir.result(finished)).result).toBe(digest);
  expect(api.names()).toEqual(['filled', 'middle', 'woken']);
  expect((await circle.ask(heir, 'stream', streaming)).stdout).toBe('"before"\n"after"\n');
  expect((await heir.result(await heir.start('errand', api.url, 'new'))).result).toEqual(['new']);

  // The new circle grows like any other, and a run that it adopted can fail over in it.
  for (const [role, name] of [
    ['witness', 'juror'],
    ['executor', 'standby'],
    ['indexer', 'reader'],
  ] as const) {
    writeFileSync(shell.path('invite'), (await shell.run(['invite', role, '--data', 'heir'])).stdout);
    await freehold('join', '@invite', '--name', name, '--data', name);
    await circle.launch({ name, role });
  }
  const standby = circle.at({ name: 'standby' });
  await inEpoch(2, waiting, standby);
  expect((await circle.ask(heir, 'handoff', waiting)).json.moved).toMatchObject([
    { executor: 'standby', epoch: 3 },
  ]);
  await standby.call('/v1/hooks', { token: 'later', payload: 'at last' });
  expect((await standby.result(waiting)).result).toBe('at last');
  expect(await circle.verified(waiting, standby)).toMatchObject({
    authorityBroken: true,
    circle: adopted.adoptedFrom,
    successions: [
      { executor: 'second', basis: 'timeout', circle: adopted.adoptedFrom },
      { executor: 'heir', basis: 'adoption', circle: adopted.circle },
      { executor: 'standby', basis: 'handoff', circle: adopted.circle },
    ],
  });
  expect((await shell.run(['verify', 'run.freehold'])).stdout).toContain('has a break in authority');

  const reader = new IndexerApi(circle.at({ name: 'reader' }));
  await reader.lists(waiting, ({ completedAt }) => completedAt);
  const view = await reader.viewOf(waiting);
  expect(view.epochs.map(({ executor, basis }) => `${executor} ${basis}`)).toEqual([
    'founder null',
    'second timeout',
    'heir adoption',
    'standby handoff',
  ]);
  expect(await verifyView(view, reader.means(fromHex(adopted.circle)))).toMatchObject({ closures: 3 });
  expect(circle.errors()).toEqual([]);
}, 240_000);
