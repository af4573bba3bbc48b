import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { sharedTerminal } from '../support/terminal.ts';

const shell = sharedTerminal({ 'file.ts': '' });

test.each([
  [[], 'Name one of the commands'],
  [['strat'], 'Did you mean start?'],
  [['start'], "missing required argument 'workflow'"],
  [['runs', '--limit', '0'], 'from 1 to 1000'],
  [['inspect', 'order'], 'begins with wrun_'],
  [['runs', '--url', 'localhost:7233'], 'looks like http://'],
  [['executor', '--data', ''], 'Name a directory'],
  [['deploy', 'file.ts'], 'file.ts is a file'],
  [['verify', 'file.ts', '--signer', 'abc'], '64 hexadecimal digits'],
])('%j is wrong usage, which exits 2 and writes nothing', async (args, cause) => {
  expect(await shell.run(['--json', ...args])).toMatchObject({
    code: 2,
    json: { error: { code: 'USAGE', message: expect.stringContaining(cause) } },
  });
  expect(readdirSync(shell.directory)).toEqual(['file.ts']);
});

test('--version and --help exit 0', async () => {
  expect(await shell.run(['--version'])).toMatchObject({ code: 0, stdout: `${manifest.version}\n` });
  expect(await shell.run(['hook', '--help'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Example:\n  freehold hook'),
  });
});
