import { rmSync } from 'node:fs';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { sharedCircle } from '../../support/circle.ts';
import { hostApp, hostProject } from '../../support/host-app.ts';
import { type Env, until } from '../../support/terminal.ts';

const circle = sharedCircle(null);
beforeAll(async () => void (await hostProject(circle.shell)));

/** An app opens its World, and offers to host, at first use. */
async function runningApp(env: Env) {
  const app = await hostApp(circle.shell, env);
  onTestFinished(async () => void (await app.process.kill()));
  await app.ask('result', await app.ask('start', 'echo'));
  return app;
}

it('passes a run from a healthy executor whose app has gone to one that has the same deployment', async () => {
  const [a, b, c] = await circle.executors({}, {}, {});
  const [first, other] = await Promise.all([
    runningApp({ FREEHOLD_DATA: a.data, FREEHOLD_DEPLOYMENT: 'v1' }),
    runningApp({ FREEHOLD_DATA: b.data, FREEHOLD_DEPLOYMENT: 'v2' }),
    runningApp({ FREEHOLD_DATA: c.data, FREEHOLD_DEPLOYMENT: 'v1' }),
  ]);
  const runId = await first.ask('start', 'awaitHook', 'go');
  await a.hookOf(runId);
  await first.process.kill();
  await other.ask('resume', 'go', 'heard');
  expect(await other.ask('result', runId)).toBe('heard');
  expect((await b.inspect(runId)).successions.at(-1)).toMatchObject({ executor: c.name, basis: 'handoff' });
});

it("lets an app that names several executors ride through one's death", async () => {
  const [a, b] = await circle.executors({}, {});
  const app = await runningApp({ FREEHOLD_URL: `${a.url},${b.url}`, FREEHOLD_TOKEN: a.token });
  const runId = await app.ask('start', 'awaitHook', 'go');
  const waiting = app.ask('result', runId);
  await b.hookOf(runId);
  await circle.destroy((await b.inspect(runId)).executor === a.name ? a : b);
  expect(await app.ask('resume', 'go', 'heard')).toBe(runId);
  expect(await waiting).toBe('heard');
});

it('fails an app that embeds its executor over to another copy of the app', async () => {
  await circle.executors();
  const [one, two] = [await circle.enrol('executor'), await circle.enrol('executor')];
  const [first, second] = await Promise.all([
    runningApp({ FREEHOLD_DATA: one.name }),
    runningApp({ FREEHOLD_DATA: two.name }),
  ]);
  const runId = await first.ask('start', 'awaitHook', 'go');
  const waiting = second.ask('result', runId);
  await until(async () => (await circle.ask(two, 'inspect', runId)).json.hooks.length);
  await first.process.kill();
  rmSync(circle.shell.path(one.name), { recursive: true });
  expect(await second.ask('resume', 'go', 'heard')).toBe(runId);
  expect(await waiting).toBe('heard');
});
