import { ESLint } from 'eslint';
import tseslint from 'typescript-eslint';
import { expect, it } from 'vitest';
import { ROOT } from './support/scratch.ts';

// The project's own configuration, without the rules that need the files to exist.
const eslint = new ESLint({ cwd: ROOT, overrideConfig: tseslint.configs.disableTypeChecked as never });

async function complaintsAbout(filePath: string, code: string) {
  const [result] = await eslint.lintText(code, { filePath });
  return result!.messages.map(({ message }) => message).join('\n');
}

it.each([
  ['core/node/a.ts', "import '../journal/store.ts';", 'imports run downwards'],
  ['core/journal/a.ts', "export * from '../../roles/executor/index.ts';", 'imports run downwards'],
  ['roles/executor/a.ts', "await import('../../cli/main.ts');", 'imports run downwards'],
  ['core/protocol/a.ts', "export type A = import('../node/node.ts').Node;", 'imports run downwards'],
  ['roles/witness/a.ts', "import '../executor/index.ts';", 'never imports another role'],
  ['roles/executor/a.ts', "import '@workflow/core/runtime';", "Only core/engine touches the SDK's runtime"],
  ['core/protocol/a.ts', "import 'node:fs';", 'does no I/O'],
  ['core/protocol/a.ts', 'Date.now();', "'Date'"],
  ['core/protocol/a.ts', 'Math.random();', "'Math.random'"],
])('rejects in %s: %s', async (file, code, complaint) => {
  expect(await complaintsAbout(file, code)).toContain(complaint);
});

it.each([
  ['cli/a.ts', "import '../roles/executor/index.ts';"],
  ['roles/executor/api/a.ts', "import '../config.ts';"],
  ['core/journal/a.ts', "import '../protocol/codec.ts';\nimport 'node:fs';"],
  ['core/engine/a.ts', "import '@workflow/core/runtime';"],
])('allows in %s: %s', async (file, code) => {
  expect(await complaintsAbout(file, code)).toBe('');
});
