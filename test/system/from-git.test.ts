// Freehold from a git URL, as the dependency of an app that `create` has made.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { ROOT } from '../support/scratch.ts';
import { MACHINE_NODE, sharedTerminal, until } from '../support/terminal.ts';

const shell = sharedTerminal();
const cwd = shell.path('shop');

/** With the machine's own Node, and none of this checkout's tools. */
async function succeed(...command: string[]) {
  const PATH = process.env
    .PATH!.split(':')
    .filter((folder) => !folder.includes('node_modules'))
    .join(':');
  const ended = await shell.launch(command, { cwd, env: { PATH } }).ended;
  expect(ended.code, ended.stdout + ended.stderr).toBe(0);
  return ended;
}

beforeAll(async () => {
  const repository = shell.path('repository');
  const files = execFileSync('git', ['ls-files', '-co', '--exclude-standard'], {
    cwd: ROOT,
    encoding: 'utf8',
  });
  for (const file of files
    .trim()
    .split('\n')
    .filter((each) => existsSync(join(ROOT, each))))
    cpSync(join(ROOT, file), join(repository, file));
  for (const args of ['init -q', 'add -A', '-c user.name=test -c user.email=test@example.com commit -qm all'])
    execFileSync('git', args.split(' '), { cwd: repository });
  expect((await shell.run(['create', 'shop', '--from', `git+file://${repository}`])).code).toBe(0);
  await succeed('npm', 'install', '--no-audit', '--no-fund', '--prefer-offline');
}, 900_000);

test('the new app type-checks, and every export has types that catch a mistake', async () => {
  const mistakes = {
    '.': "import { gateway } from 'freehold';\n// @ts-expect-error\ngateway(1);",
    './world': "import { createWorld } from 'freehold/world';\n// @ts-expect-error\ncreateWorld().runs.got;",
    './mirror': "import { mirror } from 'freehold/mirror';\n// @ts-expect-error\nmirror({});",
    './gateway':
      "import type { Capability } from 'freehold/gateway';\n// @ts-expect-error\nexport const epoch: Capability['epoch'] = '';",
  };
  expect([...Object.keys(mistakes), './package.json']).toEqual(Object.keys(manifest.exports));
  shell.write(
    Object.fromEntries(
      Object.values(mistakes).map((source, index) => [`shop/workflows/types-${index}.ts`, source]),
    ),
  );
  await succeed('npm', 'run', 'check');
});

test.each([
  ["the machine's Node", MACHINE_NODE],
  ['Node 24', process.execPath],
])('on %s every export loads, and the app runs', { timeout: 300_000 }, async (name, node) => {
  const imports = Object.keys(manifest.exports)
    .slice(0, -1)
    .map((path) => `require('freehold${path.slice(1)}');`);
  await succeed(node, '-e', imports.join(''));
  const freehold = [node, join(cwd, 'node_modules/.bin/freehold'), '--data', name, '--json'];
  const dev = shell.launch([...freehold, 'dev'], { cwd });
  await dev.prints(/\n/);
  const { runId } = (await succeed(...freehold, 'start', 'signup', '"ada@example.com"')).json;
  const confirm = [...freehold, 'hook', 'confirm:ada@example.com', '{"confirmed":true}'];
  await until(async () => (await shell.launch(confirm, { cwd }).ended).code === 0);
  expect((await succeed(...freehold, 'result', runId)).json.result).toEqual({
    email: 'ada@example.com',
    confirmed: true,
  });
  await dev.kill();
});
