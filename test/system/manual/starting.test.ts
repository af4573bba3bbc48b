import { cpSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { hostProject } from '../../support/host-app.ts';
import { lacksNamespaces, site } from '../../support/netns.ts';
import { commandsOn, oneMachine } from '../../support/reader.ts';
import { until } from '../../support/terminal.ts';

describe.skipIf(lacksNamespaces)('a reader follows', { timeout: 400_000 }, () => {
  test("the quick start, and the new app's README", async () => {
    // The tests of the package install it.
    const [, create, first, cluster, failover] = commandsOn('docs/quick-start.md', 5);
    const desk = oneMachine(site()).desk('home');
    await desk.type(create!);
    expect(await desk.type(first!)).toMatch(/"confirmed": true[^]*is intact/);
    desk.fills['npx freehold'] = 'freehold';
    expect(await desk.type(commandsOn('examples/starter/README.md', 2)[1]!)).toContain('"confirmed": true');
    await desk.stop();
    await desk.type(cluster!);
    expect(await desk.type(failover!)).toMatch(/"confirmed": true[^]*executor-2, in epoch 1/);
    await desk.stop();
  });

  test('the mirror, there and back', async () => {
    const [mirror, check, adopt, back] = commandsOn('docs/mirror.md', 4);
    const net = site();
    const { machine, desk: deskAt } = oneMachine(net);
    const desk = deskAt('app');
    cpSync((await hostProject()).directory, desk.path(), { recursive: true, verbatimSymlinks: true });
    net.fetchFrom(machine);
    const ask = async (action: string, ...args: unknown[]) =>
      (
        (await (
          await fetch(`${desk.server.stdout.trim()}/${action}`, {
            method: 'POST',
            body: JSON.stringify(args),
          })
        ).json()) as any
      ).value;
    await desk.type(mirror!);
    const runIds = [await ask('start', 'awaitHook', 'one'), await ask('start', 'awaitHook', 'two')];
    for (const runId of runIds)
      await until(async () => /Hook/.test(await desk.type(`freehold inspect ${runId} || true`)));
    expect(await desk.type(check!)).toContain('2 same');
    await desk.stop();
    expect(await desk.type(adopt!)).toContain('goes on in the app');
    await ask('resume', 'one', 'on Freehold');
    expect(await ask('result', runIds[0])).toBe('on Freehold');
    await desk.stop();
    await desk.type(back!);
    await ask('resume', 'two', 'back again');
    expect(await ask('result', runIds[1])).toBe('back again');
  });

  test('the page for an executor', async () => {
    const desk = oneMachine(site()).desk('home');
    expect(await desk.type(commandsOn('docs/executor.md', 4).join('\n'))).toContain('"status": "shipped"');
  });

  test('the page on blobs', async () => {
    const desk = oneMachine(site()).desk('home');
    await desk.type('seq 100000 > scan.tar');
    await desk.type(commandsOn('docs/blobs.md', 2).join('\n'));
    expect(await desk.type('cmp scan.tar copy.tar && echo same')).toBe('same\n');
  });
});
