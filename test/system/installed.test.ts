// Freehold as a user gets it: packed, and installed into a Next.js project outside the checkout.
import { cpSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ON_FREEHOLD } from '../support/host-app.ts';
import { dashboardOf } from '../support/indexer-api.ts';
import { ROOT } from '../support/scratch.ts';
import { type LaunchOptions, MACHINE_NODE, sharedTerminal, until } from '../support/terminal.ts';

const INSTALL_DEADLINE_MS = 600_000;
const shell = sharedTerminal();

async function succeed(command: string[], options?: LaunchOptions) {
  const ended = await shell.launch(command, options).ended;
  expect(ended.code, ended.stdout + ended.stderr).toBe(0);
  return ended;
}

beforeAll(async () => {
  cpSync(join(import.meta.dirname, 'next-app'), shell.directory, { recursive: true });
  // npm runs `prepare` whatever it is told, and that would rebuild dist under the other tests. So it packs a copy.
  const { scripts, ...manifest } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  shell.write({
    '../package/package.json': JSON.stringify({ ...manifest, scripts: { ...scripts, prepare: undefined } }),
  });
  for (const folder of ['dist', 'examples'])
    cpSync(join(ROOT, folder), shell.path('../package', folder), { recursive: true });
  const packed = await succeed(['npm', 'pack', '--silent', '--pack-destination', '..'], {
    cwd: shell.path('../package'),
  });
  // With the lock file in place, this installs what that pins, and adds only Freehold's dependencies.
  await succeed([
    'npm',
    'install',
    '--no-audit',
    '--no-fund',
    '--prefer-offline',
    `../${packed.stdout.trim()}`,
  ]);
}, INSTALL_DEADLINE_MS);

test("the installed command runs the example on the machine's Node", async () => {
  const freehold = [MACHINE_NODE, shell.path('node_modules/.bin/freehold'), '--data', 'example', '--json'];
  const dev = shell.launch([...freehold, 'dev', 'node_modules/freehold/examples/order']);
  await dev.prints(/\n/);
  const { runId } = (await succeed([...freehold, 'start', 'order', '{"id":"A-1","items":["tea"]}'])).json;
  await until(
    async () =>
      (await shell.launch([...freehold, 'hook', 'approve:A-1', '{"approved":false}']).ended).code === 0,
  );
  expect((await succeed([...freehold, 'result', runId])).json.result).toMatchObject({ status: 'refunded' });
  const dashboard = dashboardOf(dev);
  await dashboard.lists(runId, ({ status }) => status === 'completed');
  expect((await dashboard.fetch('/assets/main.js')).status).toBe(200);
  await dev.kill();
});

test(
  'a Next.js app runs steps, sleeps, a hook and a stream, and finishes them after kill -9',
  { timeout: INSTALL_DEADLINE_MS },
  async () => {
    const next = shell.path('node_modules/next/dist/bin/next');
    const options = { env: ON_FREEHOLD };
    async function start(node: string) {
      const app = shell.launch([node, next, 'start', '--hostname', '127.0.0.1', '--port', '0'], options);
      const [, url] = await app.prints(/(http:\/\/127\.0\.0\.1:\d+)[^]*Ready/);
      const text = async (path: string, body?: string) => {
        const response = await fetch(url + path, { method: body ? 'POST' : 'GET', body });
        expect(response.status, app.stderr).toBe(200);
        return response.text();
      };
      return { app, url, text };
    }
    const freehold = async (...args: string[]) =>
      (await succeed([shell.path('node_modules/.bin/freehold'), ...args, '--json'])).json;
    await succeed([process.execPath, next, 'build'], options);
    expect(existsSync(shell.path('.freehold'))).toBe(false);

    const first = await start(process.execPath);
    const { runId } = JSON.parse(await first.text('/api/orders', 'A-1'));
    await until(async () => (await freehold('inspect', runId)).steps[2]?.status === 'completed');
    expect(
      (await fetch(`${first.url}/.well-known/workflow/v1/flow`, { method: 'POST', body: '{}' })).status,
    ).toBe(401);
    await first.app.kill();

    const second = await start(MACHINE_NODE);
    await second.text('/api/approvals', 'A-1');
    expect(JSON.parse(await second.text(`/api/orders/${runId}`))).toEqual({ id: 'A-1', approved: true });
    const sortedLines = (text: string) => text.trimEnd().split('\n').sort();
    const eachOnce = ['reserved cups for A-1', 'reserved tea for A-1', 'shipped', 'waiting'];
    expect(sortedLines(await second.text(`/api/orders/${runId}/progress`))).toEqual(eachOnce);
    expect(sortedLines(readFileSync(shell.path('ledger'), 'utf8'))).toEqual(eachOnce);

    await freehold('export', runId, 'order.freehold');
    expect(await freehold('verify', 'order.freehold')).toMatchObject({ valid: true, status: 'completed' });
  },
);
