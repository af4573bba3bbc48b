import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { serve } from '../../support/served.ts';
import { terminal } from '../../support/terminal.ts';

test('a backup, taken while the node runs or after, restores its runs, and nothing is restored over data', async () => {
  const shell = terminal();
  const node = await (await serve(shell, ['executor', '--data', 'a'])).deployTour();
  const large = 'x'.repeat(300_000);
  const [done, waiting] = [await node.start('echo', large), await node.start('awaitHook', 'token')];
  await Promise.all([node.result(done), node.hookOf(waiting)]);
  expect((await shell.run(['backup', 'live', '--data', 'a'])).stderr).toBe('');
  await node.process.kill();
  expect((await shell.run(['backup', 'a/cold', '--data', 'a'])).stderr).toBe('');
  expect(statSync(shell.path('live')).mode & 0o777).toBe(0o600);

  expect((await shell.run(['restore', 'live', '--data', 'a', '--json'])).json.error.message).toContain(
    'is not empty',
  );
  for (const [file, data] of [
    ['live', 'b'],
    ['a/cold', 'c'],
  ] as const) {
    expect((await shell.run(['restore', file, '--data', data])).stderr).toBe('');
    const restored = await serve(shell, ['executor', '--data', data]);
    await restored.call('/v1/hooks', { token: 'token', payload: data });
    expect((await restored.result(waiting)).status).toBe('completed');
    expect(JSON.stringify((await restored.result(done)).result)).toContain(large);
    expect((await restored.result(await restored.start('echo', 1))).status).toBe('completed');
    await restored.process.kill();
  }

  const whole = readFileSync(shell.path('live'));
  writeFileSync(
    shell.path('damaged'),
    Buffer.from(whole).fill(whole[whole.length >> 1]! ^ 1, whole.length >> 1, (whole.length >> 1) + 1),
  );
  expect((await shell.run(['restore', 'damaged', '--data', 'd', '--json'])).json.error.code).toBe(
    'BACKUP_INVALID',
  );
  expect([existsSync(shell.path('c/cold')), readdirSync(shell.path('d'))]).toEqual([false, []]);
});
