import { beforeAll, describe, expect, test } from 'vitest';
import { dashboardOf } from '../support/indexer-api.ts';
import { Ledger } from '../support/ledger.ts';
import { serve, type Served, TOUR } from '../support/served.ts';
import { sharedTerminal, terminal, until } from '../support/terminal.ts';

describe('beside a running executor', () => {
  const shell = sharedTerminal({
    'freehold.toml': Buffer.from('\ufeffname = "north"\r\n[executor]\r\ndrain_seconds = 3600\r\n', 'utf16le'),
    'misspelt.toml': '# Ours\n[executor]\nconcurency = 4\n',
    'broken/flow.ts': "export async function flow() {\n  'use workflow';\n  return (;\n}\n",
  });
  let node: Served;
  beforeAll(async () => {
    node = await serve(shell);
  });

  test('its ready line names its process, as its config does, on loopback', () => {
    const url = expect.stringMatching(/^http:\/\/127\.0\.0\.1:\d+$/);
    expect(node.process.json).toEqual({
      url,
      dashboard: null,
      processes: [
        { name: 'north', role: 'executor', pid: node.process.pid, url, data: shell.path('.freehold') },
      ],
    });
  });

  test.each([
    [
      'a locked directory',
      () => ['executor'],
      1,
      () => `DATA_LOCKED: ${node.data} is in use by process ${node.process.pid}.`,
    ],
    [
      'a taken port',
      () => ['executor', '--data', 'other', '--port', new URL(node.url).port],
      1,
      () => `PORT_TAKEN: Port ${new URL(node.url).port} on 127.0.0.1 is taken.`,
    ],
    [
      'a misspelt setting',
      () => ['executor', '--config', 'misspelt.toml'],
      2,
      () =>
        'CONFIG_INVALID: misspelt.toml:3: executor.concurency is not a setting. Did you mean "concurrency"?',
    ],
    ['an app that does not build', () => ['deploy', 'broken'], 1, () => 'BUILD_FAILED: flow.ts:3: '],
    [
      'a start before any deploy',
      () => ['start', 'echo'],
      1,
      () => 'DEPLOYMENT_NOT_FOUND: No bundle has been deployed.',
    ],
  ])('%s is named, and disturbs nothing', async (_, args, code, complaint) => {
    expect(await shell.run(args())).toMatchObject({
      code,
      stdout: '',
      stderr: expect.stringContaining(complaint()),
    });
    expect(await node.call('/readyz')).toEqual({ status: 'ready' });
  });

  test('deploy publishes a bundle; at SIGTERM its step under way ends, is recorded, and the executor exits 0', async () => {
    const deployed = (await shell.run(['deploy', TOUR, '--json'])).json;
    expect(deployed.workflows).toContain('oneStep');
    const ledger = new Ledger(shell.path('notes'));
    ledger.hold('only');
    const runId = await node.start('oneStep', ledger.folder);
    await ledger.reaches('only');

    const stopped = node.process.kill('SIGTERM');
    await expect.poll(async () => (await node.fetch('/readyz')).status).toBe(503);
    ledger.release('only');
    expect((await stopped).code).toBe(0);

    const restarted = await serve(shell);
    expect(await restarted.result(runId)).toMatchObject({ result: 'only' });
    expect(await restarted.inspect(runId)).toMatchObject({
      deploymentId: deployed.deploymentId,
      executor: 'north',
    });
    expect(ledger.count('only')).toBe(1);
  });
});

test('dev rebuilds on change, survives a broken edit, and builds nothing when nothing has changed', async () => {
  const flow = (more: string) =>
    `import { word } from '../common/word.ts';\n${more}\nexport async function say() {\n  'use workflow';\n  return word + mark;\n}\n`;
  const shell = terminal({
    'app/flow.ts': flow("const mark = '.';"),
    'common/word.ts': "export const word = 'one';",
  });
  const node = await serve(shell, ['dev', 'app']);
  const said = async (on = node) => (await on.result(await on.start('say'))).result;
  const deploys = ({ process }: Served) => process.stderr.split('A bundle was deployed.').length - 1;
  expect(await said()).toBe('one.');

  shell.write({ 'app/flow.ts': flow("import mark from './mark.json';") });
  await expect.poll(() => node.process.stderr).toContain('flow.ts:2: Could not resolve \\"./mark.json\\"');
  expect(await said()).toBe('one.');

  shell.write({ 'app/mark.json': '"!"' });
  await until(() => deploys(node) === 2);
  expect(await said()).toBe('one!');

  shell.write({ 'common/word.ts': "export const word = 'two';" });
  await until(() => deploys(node) === 3);
  expect(await said()).toBe('two!');
  expect((await node.process.kill('SIGINT')).code).toBe(0);

  shell.write({ 'app/dist/flow.js': flow(''), 'app/notes.txt': '' });
  const restarted = await serve(shell, ['dev', 'app']);
  expect(await said(restarted)).toBe('two!');
  expect(deploys(restarted)).toBe(0);

  const dashboard = dashboardOf(restarted.process);
  await expect.poll(() => dashboard.ids({ status: 'completed' })).toHaveLength(5);
  expect((await shell.run(['dashboard', '--json'])).json.dashboard).toBe(restarted.process.json.dashboard);
  expect(restarted.process.stderr).not.toContain(dashboard.token);

  // Its indexer has no witnesses to follow, and prunes and forgets with it all the same.
  const [kept] = await dashboard.ids({});
  const { runId } = await restarted.call('/v1/runs', { workflow: 'say', retention: '2s' });
  await dashboard.lists(runId, ({ completedAt }) => completedAt);
  for (const each of [kept, runId]) await restarted.call(`/v1/runs/${each}/checkpoint`, {});
  expect((await restarted.call('/v1/prune', {})).nodes).toMatchObject([{ problem: null }, { problem: null }]);
  expect((await dashboard.viewOf(kept!)).pruned).toBeGreaterThan(0);
  await expect.poll(() => dashboard.ids({})).toHaveLength(5);
});
