import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../support/scratch.ts';
import { terminal } from '../../support/terminal.ts';

test('a folder of any name gets a valid package name, this copy of Freehold, and a command that a shell can take', async () => {
  const shell = terminal();
  const { code, stdout } = await shell.run(['create', "My Shop's/Ünï app"]);
  expect([code, stdout]).toEqual([
    0,
    expect.stringContaining(`cd '${shell.directory}/My Shop'\\''s/Ünï app'`),
  ]);
  expect(JSON.parse(readFileSync(shell.path("My Shop's/Ünï app/package.json"), 'utf8'))).toMatchObject({
    name: 'n-app',
    dependencies: { freehold: `file:${resolve(ROOT)}` },
  });
});

test('nothing is written over, or beside, what is there', async () => {
  const shell = terminal({ 'app/package.json': 'mine' });
  expect(await shell.run(['create', 'app', '--json'])).toMatchObject({
    code: 2,
    json: { error: { code: 'USAGE' } },
  });
  expect(await shell.run(['create', 'app/package.json', '--json'])).toMatchObject({
    code: 1,
    json: { error: { code: 'FILE_UNWRITABLE' } },
  });
  expect([readdirSync(shell.path('app')), readFileSync(shell.path('app/package.json'), 'utf8')]).toEqual([
    ['package.json'],
    'mine',
  ]);
});
