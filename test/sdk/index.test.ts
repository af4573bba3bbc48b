import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { idempotencyKey } from '../../sdk/index.ts';
import { ROOT } from '../support/scratch.ts';

/** The native modules that each import adds, in a process that has imported the SDK. */
function nativeModulesOf(...files: string[]): string[][] {
  const script = `
    await import('workflow');
    const loaded = [], { dlopen } = process;
    process.dlopen = (...call) => (loaded.at(-1).push(call[1]), dlopen(...call));
    for (const url of ${JSON.stringify(files.map((file) => pathToFileURL(join(ROOT, file))))}) {
      loaded.push([]);
      await import(url);
    }
    console.log(JSON.stringify(loaded));`;
  return JSON.parse(
    execFileSync(process.execPath, ['--input-type=module', '--eval', script], {
      cwd: ROOT,
      encoding: 'utf8',
    }),
  );
}

test('importing freehold loads no native module that the SDK does not', () => {
  const [ofFreehold, ofCipher] = nativeModulesOf('sdk/index.ts', 'core/keys/cipher.ts');
  expect(ofFreehold).toEqual([]);
  expect(ofCipher).not.toEqual([]);
});

test('idempotencyKey() refuses to be called outside a step', () => {
  expect(() => idempotencyKey()).toThrow(/step/);
});
