import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { createWorld } from '../../sdk/world/index.ts';
import { hostApp, hostProject, ON_FREEHOLD } from '../support/host-app.ts';
import { Ledger } from '../support/ledger.ts';
import { ROOT } from '../support/scratch.ts';
import { serve } from '../support/served.ts';
import type { Terminal } from '../support/terminal.ts';

const ownerOf = (shell: Terminal) =>
  JSON.parse(readFileSync(shell.path('.freehold/endpoint.json'), 'utf8')).pid;

describe('with only WORKFLOW_TARGET_WORLD set', () => {
  test('an app embeds an executor, runs steps through its own flow route, and takes webhooks on its own port', async () => {
    const shell = await hostProject();
    const ledger = new Ledger(shell.path('notes'));
    const app = await hostApp(shell);

    expect(await app.ask('result', await app.ask('start', 'oneStep', ledger.folder))).toBe('only');
    expect(ledger.entries).toMatchObject([{ pid: app.process.pid }]);
    expect(ownerOf(shell)).toBe(app.process.pid);
    expect(app.process.stderr).toBe('');

    const runId = await app.ask('start', 'awaitWebhook');
    const url = new URL(await app.ask('firstChunk', runId));
    expect(url.port).toBe(new URL(app.url).port);
    await expect
      .poll(async () => (await fetch(app.url + url.pathname, { method: 'POST', body: 'hello' })).status)
      .toBe(201);
    expect(await app.ask('result', runId)).toMatchObject({ body: 'hello' });
  });

  test('a second process attaches, and finishes a half-fired step when the first dies', async () => {
    const shell = await hostProject();
    const ledger = new Ledger(shell.path('notes'));
    const [first, second] = await Promise.all([hostApp(shell), hostApp(shell)]);
    ledger.hold('only');
    const runId = await first.ask('start', 'oneStep', ledger.folder);
    await ledger.reaches('only');
    expect(await second.ask('result', await second.ask('start', 'echo', 1))).toEqual([1]);
    expect(ownerOf(shell)).toBe(first.process.pid);

    await first.process.kill();
    await ledger.reaches('only', 2);
    ledger.release('only');
    expect(await second.ask('result', runId)).toBe('only');
    expect(ledger.entries.map(({ pid }) => pid)).toEqual([first.process.pid, second.process.pid]);
    expect(ownerOf(shell)).toBe(second.process.pid);
  });

  test('a script that only starts runs executes nothing and exits by itself, whether it embeds or attaches', async () => {
    const shell = await hostProject();
    const ledger = new Ledger(shell.path('notes'));
    const script = () =>
      shell.launch([process.execPath, 'start-only.js', 'oneStep', ledger.folder], { env: ON_FREEHOLD }).ended;

    const embedding = await script();
    const [node, app] = await Promise.all([serve(shell), hostApp(shell)]);
    const attaching = await script();
    for (const { code, stderr, stdout } of [embedding, attaching]) {
      expect([code, stderr]).toEqual([0, '']);
      expect(await node.inspect(stdout.trim())).toMatchObject({ status: 'pending', stepCount: 0 });
    }
    expect(ledger.entries).toEqual([]);

    for (const { stdout } of [embedding, attaching])
      expect(await app.ask('result', stdout.trim())).toBe('only');
    expect(ledger.entries).toMatchObject([{ pid: app.process.pid }, { pid: app.process.pid }]);
  });

  test('an app rides through a restart of its executor, without taking its directory', async () => {
    const shell = await hostProject();
    const ledger = new Ledger(shell.path('notes'));
    const [node, app] = await Promise.all([serve(shell), hostApp(shell)]);
    ledger.hold('fan-3');
    const runId = await app.ask('start', 'journey', ledger.folder, 'go', 1);
    const result = app.ask('result', runId);
    await ledger.reaches('fan-3');

    await node.process.kill();
    ledger.release('fan-3');
    const restarted = await serve(shell);
    await app.ask('resume', await restarted.hookOf(runId), 'yes');
    expect(await result).toEqual(['first', 'fan-0', 'fan-1', 'fan-2', 'fan-3', 'fan-4', 'yes', 'last']);
    expect([ledger.count('first'), ledger.count('last')]).toEqual([1, 1]);
  });

  test("the SDK's `workflow inspect` reads runs from a live executor, and from its directory alone", async () => {
    const shell = await hostProject();
    const node = await (await serve(shell)).deployTour();
    const runId = await node.start('echo', 'for the inspector');
    await node.result(runId);
    const inspect = (...args: string[]) =>
      shell.launch(
        [process.execPath, join(ROOT, 'node_modules/workflow/bin/run.js'), 'inspect', ...args, '--json'],
        { env: ON_FREEHOLD },
      ).ended;

    const live = await inspect('run', runId);
    expect([live.code, live.json]).toMatchObject([
      0,
      { runId, status: 'completed', output: ['for the inspector'] },
    ]);
    await node.process.kill();
    const offline = await inspect('steps', '--runId', runId);
    expect([offline.code, offline.json]).toMatchObject([0, [{ runId, status: 'completed' }]]);
  });
});

test('an app attaches by FREEHOLD_URL, and tells an unknown token from an executor that is gone', async () => {
  const shell = await hostProject();
  const node = await serve(shell, ['executor', '--data', 'elsewhere']);
  const app = await hostApp(shell, { FREEHOLD_URL: node.url, FREEHOLD_TOKEN: `${node.token}\r\n` });
  const runId = await app.ask('start', 'echo', 'afar');
  expect(await node.result(runId)).toMatchObject({ result: ['afar'] });
  await expect(app.ask('resume', 'nobody', 1)).rejects.toMatchObject({ name: 'HookNotFoundError' });

  await node.process.kill();
  await expect(app.ask('resume', 'nobody', 1)).rejects.toMatchObject({
    name: 'WorkflowWorldError',
    code: 'EXECUTOR_UNREACHABLE',
  });
  expect(existsSync(shell.path('.freehold'))).toBe(false);
});

test.each([
  [{ deployment: 'two words' }, "An app's name"],
  [{ appUrl: 'localhost:3000' }, 'FREEHOLD_APP_URL'],
])('the setting %j is refused by name', (options, name) => {
  expect(() => createWorld(options)).toThrow(
    expect.objectContaining({ code: 'CONFIG_INVALID', message: expect.stringContaining(name) }),
  );
});
