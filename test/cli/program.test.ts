import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createProgram } from '../../cli/program.ts';
import manifest from '../../package.json' with { type: 'json' };
import { sharedTerminal } from '../support/terminal.ts';
import { commandsOf, parseCommand } from '../support/usage.ts';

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

test("every command's help has an example, which is one of that command and parses", () => {
  for (const command of commandsOf(createProgram() as never).slice(1)) {
    const path = command.parent?.parent ? [command.parent.name(), command.name()] : [command.name()];
    let help = '';
    command.configureOutput({ writeOut: (text) => void (help += text) }).outputHelp();
    const example = /\nExample:\n {2}freehold (.*)/.exec(help)![1]!.replace(/ > .*/, '');
    const words = example.match(/'[^']*'|"[^"]*"|\S+/g)!.map((word) => word.replace(/^(['"])(.*)\1$/, '$2'));
    expect(words.slice(0, path.length)).toEqual(path);
    expect(parseCommand(words), example).not.toBe('');
  }
});
