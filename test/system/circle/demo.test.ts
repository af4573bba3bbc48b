import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MACHINE_NODE, MAIN, terminal } from '../../support/terminal.ts';

test.each([[[]], [['procurement']]])(
  "every claim of `demo` %j holds on the machine's Node, and it leaves the user's data alone",
  async (story) => {
    const shell = terminal();
    const { code, json } = await shell.launch([MACHINE_NODE, MAIN, 'demo', ...story, '--json'], {
      env: { FREEHOLD_DATA: shell.path('mine') },
    }).ended;
    expect(json.checks.filter(({ holds }: { holds: boolean }) => !holds)).toEqual([]);
    expect([code, json.passed, json.checks.length > 0]).toEqual([0, true, true]);
    expect(readdirSync(shell.directory)).toEqual([]);
  },
  240_000,
);
