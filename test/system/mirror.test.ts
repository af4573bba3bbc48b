// A real app on the Local World, on its way to Freehold and back.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { hostApp, hostProject } from '../support/host-app.ts';
import { serve } from '../support/served.ts';
import { until } from '../support/terminal.ts';

const MIRRORED = { WORKFLOW_TARGET_WORLD: 'freehold/mirror' };

test("a run goes to sleep under the mirror, its World's data is deleted, and it finishes on a bundle", async () => {
  const shell = await hostProject();
  const [node, app] = await Promise.all([serve(shell), hostApp(shell, MIRRORED)]);
  const runId = await app.ask('start', 'recall', 'go', 6000);
  await until(
    async () => (await node.fetch(`/v1/runs/${runId}`)).ok && (await node.inspect(runId)).sleeps.length > 0,
  );

  const early = await shell.run(['mirror', 'adopt']);
  expect([early.code, early.stderr]).toEqual([
    1,
    expect.stringMatching(/MIRROR_ATTACHED[^]*Stop every process/),
  ]);
  await app.process.kill();
  expect(app.process.stderr).toBe('');
  expect((await shell.run(['mirror', 'check', '--json'])).json).toMatchObject({ same: 1 });
  rmSync(shell.path('.workflow-data'), { recursive: true });
  const check = await shell.run(['mirror', 'check', '--json']);
  expect([check.code, check.json.runs]).toMatchObject([1, [{ runId, verdict: 'lost' }]]);

  await node.deployTour();
  const { adopted } = (await shell.run(['mirror', 'adopt', '--json'])).json;
  expect(adopted).toEqual([
    { runId, deployment: expect.stringMatching(/^[0-9a-f]{64}$/), wasReplayed: true },
  ]);
  await node.call('/v1/hooks', { token: 'go', payload: 'yes' });
  const { result }: any = await node.result(runId);
  expect(result).toEqual({ seen: result.recorded, recorded: result.recorded, answer: 'yes' });
  expect((await node.inspect(runId)).steps.map(({ attempt }) => attempt)).toEqual([1, 1, 1, 1]);
  expect((await node.call(`/v1/runs/${runId}/stream`)).data).toEqual(['a', 'b']);

  await shell.run(['export', runId, 'run.freehold']);
  await shell.run(['receipt', runId, 'receipt.json']);
  for (const file of ['run.freehold', 'receipt.json'])
    expect((await shell.run(['verify', file, '--json'])).json).toMatchObject({
      valid: true,
      status: 'completed',
      wasMirrored: true,
    });
});

test('with no executor of its own, an app leaves a World that encrypts, and comes back to it', async () => {
  const shell = await hostProject();
  const old = { ...MIRRORED, FREEHOLD_MIRROR_WORLD: './encrypting-world.js' };
  const freehold = async (...args: string[]) => (await shell.run([...args, '--json'], { env: old })).json;
  const first = await hostApp(shell, old);
  const [stays, returns] = [
    await first.ask('start', 'recall', 'one', 1),
    await first.ask('start', 'recall', 'two', 1),
  ];
  for (const runId of [stays, returns]) {
    await until(async () => {
      const { hooks, sleeps } = await freehold('inspect', runId);
      return hooks?.length === 1 && sleeps.length === 0;
    });
  }
  await first.process.kill();
  const stored = JSON.parse(
    readFileSync(
      shell.path('.workflow-data/runs', readdirSync(shell.path('.workflow-data/runs'))[0]!),
      'utf8',
    ),
  );
  expect(atob(stored.input.data)).toMatch(/^encr/);
  expect(await freehold('mirror', 'sync')).toMatchObject({ checked: 2, refused: [] });
  expect((await freehold('mirror', 'adopt')).adopted).toHaveLength(2);

  const second = await hostApp(shell);
  await second.ask('resume', 'one', 'here');
  const result = await second.ask('result', stays);
  expect(result).toEqual({ seen: result.recorded, recorded: result.recorded, answer: 'here' });
  expect(await second.ask('chunks', stays)).toEqual(['a', 'b']);
  const native = await second.ask('start', 'journey', shell.directory, 'three', 3000);
  await until(async () => (await freehold('inspect', native)).stepCount >= 7);
  await second.process.kill('SIGTERM');

  expect(await freehold('mirror', 'export', '--all')).toMatchObject({
    exported: [{ runId: returns, events: 0 }, { runId: native }],
    refused: [],
  });
  const third = await hostApp(shell, old);
  await expect(third.ask('resume', 'one', 'twice')).rejects.toMatchObject({ code: 'RUN_ADOPTED' });
  await third.ask('resume', 'two', 'there');
  await until(() => third.ask('resume', 'three', 'back').catch(() => undefined), 200);
  expect(await third.ask('result', returns)).toMatchObject({ answer: 'there' });
  expect(await third.ask('result', native)).toEqual([
    'first',
    'fan-0',
    'fan-1',
    'fan-2',
    'fan-3',
    'fan-4',
    'back',
    'last',
  ]);
  expect(await freehold('mirror', 'check', '--all')).toMatchObject({
    same: 2,
    adopted: 1,
    diverged: 0,
    behind: 0,
  });
});

test('a script under the mirror copies its run before it exits, and exits as well when the executor is away', async () => {
  const shell = await hostProject();
  const node = await serve(shell, ['executor', '--data', 'elsewhere']);
  const env = { ...MIRRORED, FREEHOLD_URL: node.url, FREEHOLD_TOKEN: node.token };
  shell.write({
    'create.js': `import { getWorld } from 'workflow/runtime';
      const eventData = { deploymentId: 'd', workflowName: 'w', input: new Uint8Array(1) };
      console.log((await (await getWorld()).events.create(null, { eventType: 'run_created', eventData })).run.runId);`,
  });
  const script = () => shell.launch([process.execPath, 'create.js'], { env }).ended;
  expect(await node.inspect((await script()).stdout.trim())).toMatchObject({ mirrorOf: 'app' });
  await node.process.kill();
  expect(await script()).toMatchObject({ code: 0, stderr: expect.stringContaining('will catch up') });
});
