import { rmSync } from 'node:fs';
import { expect, it } from 'vitest';
import { formCircle, RealCircle, WITNESSES } from '../../support/circle.ts';
import { hostApp, hostProject } from '../../support/host-app.ts';
import { until } from '../../support/terminal.ts';

it('fails an app that embeds its executor over to another copy of the app', async () => {
  const shell = await hostProject();
  const circle = new RealCircle(shell);
  await circle.found('a');
  for (const name of [...WITNESSES, 'b']) await circle.enrol(name);
  const [a, b] = await Promise.all(['a', 'b'].map((name) => hostApp(shell, { FREEHOLD_DATA: name })));
  // An app opens its World at first use.
  const opened = [a!, b!].map((app) => app.ask('start', 'echo', 1));
  await Promise.all([...opened, ...WITNESSES.map((name) => circle.launch(name))]);
  await circle.settled();

  const runId = await a!.ask('start', 'awaitHook', 'go');
  const waiting = b!.ask('result', runId);
  await until(async () => (await shell.run(['inspect', runId, '--data', 'b', '--json'])).json.hooks.length);
  await a!.process.kill();
  rmSync(shell.path('a'), { recursive: true });
  expect(await b!.ask('resume', 'go', 'heard')).toBe(runId);
  expect(await waiting).toBe('heard');
});

it('passes a run from a healthy executor whose app has gone to one that has the same deployment', async () => {
  const shell = await hostProject();
  const circle = await formCircle({ a: {}, b: {}, c: {} }, shell);
  const attach = (name: string, deployment: string) =>
    hostApp(shell, { FREEHOLD_DATA: name, FREEHOLD_DEPLOYMENT: deployment });
  const apps = await Promise.all([attach('a', 'v1'), attach('b', 'v2'), attach('c', 'v1')]);
  for (const app of apps) await app.ask('result', await app.ask('start', 'echo'));

  const runId = await apps[0].ask('start', 'awaitHook', 'go');
  await circle.at('a').hookOf(runId);
  await apps[0].process.kill();
  await apps[1].ask('resume', 'go', 'heard');
  expect(await apps[1].ask('result', runId)).toBe('heard');
  expect((await circle.at('b').inspect(runId)).successions).toEqual([
    { epoch: 1, executor: 'c', basis: 'handoff' },
  ]);
});

it("lets an app that names several executors ride through one's death", async () => {
  const shell = await hostProject();
  const circle = await formCircle({ a: {}, b: {} }, shell);
  const [a, b] = [circle.at('a'), circle.at('b')];
  const app = await hostApp(shell, {
    FREEHOLD_URL: `${a.url},${b.url}`,
    FREEHOLD_TOKEN: a.token,
    FREEHOLD_DEPLOYMENT: 'v1',
  });
  const runId = await app.ask('start', 'awaitHook', 'go');
  const waiting = app.ask('result', runId);
  await circle.destroy((await b.inspect(runId)).executor);
  await until(() =>
    app.ask('resume', 'go', 'heard').catch(({ name }) => expect(name).toBe('HookNotFoundError')),
  );
  expect(await waiting).toBe('heard');
});
