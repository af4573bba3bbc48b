import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/scratch.ts';
import { terminal } from '../support/terminal.ts';
import { fuzz } from './fuzz.ts';

test('every parser reads a damaged input or refuses it with a code', async () => {
  const [expose, main] = ['expose.ts', 'main.ts'].map((file) => join(ROOT, 'test/fuzz', file));
  const node = [process.execPath, '--max-old-space-size=256', '--import', expose!];
  const { code, stdout, stderr } = await terminal().launch([...node, main!, '--inputs', '40']).ended;
  expect(code, stderr).toBe(0);
  expect(Number(/(\d+) parsers passed/.exec(stdout)?.[1])).toBeGreaterThan(350);
});

test.each([
  ['threw without a code', (input: Buffer) => JSON.parse(input.toString())],
  ['accepted a forgery', (input: Buffer) => input.length],
])('the fuzzer notices a parser that %s', async (complaint, parse) => {
  const target = { name: 'it', samples: [Buffer.from('[1, 2]')], parse, isSealed: true };
  await expect(fuzz(target, 40, 0)).rejects.toThrow(complaint);
});
