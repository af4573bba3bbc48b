import { existsSync, statSync } from 'node:fs';
import { expect, it } from 'vitest';
import { foundCircle, joinCircle } from '../../../cli/enrolment.ts';
import { createInvite, readMembership } from '../../../core/keys/membership.ts';
import { coded } from '../../core/protocol/coded.ts';
import { terminal } from '../../support/terminal.ts';

it('founds a circle and prepares a witness for it, who gets no key to its runs', async () => {
  const shell = terminal();
  const run = async (...args: string[]) => (await shell.run([...args, '--json'])).json;
  expect((await run('id')).error.message).toContain('is in no circle');
  const founded = await run('init', '--name', 'paris');
  expect((await run('invite', 'witness')).error.message).toContain('no bootstrap node');
  expect(await run('init', '--bootstrap', '127.0.0.1:9')).toEqual({ ...founded, bootstrap: ['127.0.0.1:9'] });

  const { stdout } = await shell.run(['invite', 'witness', '--expires', '5m']);
  const wrapped = stdout.replace(/.{72}/g, '$&\r\n  ');
  const joined = (await shell.run(['join', '@-', '--data', 'w', '--json'], { input: wrapped })).json;
  expect(joined).toMatchObject({ role: 'witness', circle: founded.circle, bootstrap: ['127.0.0.1:9'] });
  expect(await run('id', '--data', 'w')).toEqual(joined);
  expect((await readMembership(shell.path('w')))!.keyholder).toBeNull();
  expect(statSync(shell.path('w/keys/circle')).mode & 0o777).toBe(0o600);
  expect((await run('invite', 'executor', '--data', 'w')).error.message).toContain('A witness has no keys');
  expect((await run('executor', '--data', 'w')).error.message).toContain('Run `freehold witness`');
});

it('refuses an invite that has expired, is cut short or has a slip, and makes no directory for it', async () => {
  const shell = terminal();
  const { keys, membership } = await foundCircle(shell.path('a'), {});
  const inviteFor = (ms: number) =>
    createInvite(keys, membership, { role: 'executor', expiresAtMs: Date.now() + ms });
  const join = (invite: string, data = 'b') => joinCircle(shell.path(data), invite, undefined);
  await expect(join(inviteFor(-1))).rejects.toThrow(coded('INVITE_INVALID', 'expired'));

  const good = inviteFor(60_000);
  for (let at = 12; at < good.length - 1; at += 7) {
    const slipped = good.slice(0, at) + (good[at] === 'A' ? 'B' : 'A') + good.slice(at + 1);
    for (const bad of [slipped, good.slice(0, at)])
      await expect(join(bad)).rejects.toThrow(coded('INVITE_INVALID'));
  }
  expect(existsSync(shell.path('b'))).toBe(false);
  await expect(join(good, 'a')).rejects.toThrow(coded('USAGE', 'another circle or role'));
  await join(good);
  await expect(foundCircle(shell.path('b'), {})).rejects.toThrow(coded('USAGE', 'has joined a circle'));
});
