import { chmodSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { DataDirectory, dataPath, isOwned } from '../../../core/node/data-directory.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { testNode } from './test-node.ts';

const modeOf = (...path: string[]) => statSync(join(...path)).mode & 0o777;

it('is named by the flag, then the environment, then the default', () => {
  const paths = [
    dataPath('a', { FREEHOLD_DATA: 'b' }),
    dataPath(undefined, { FREEHOLD_DATA: 'b' }),
    dataPath(undefined, { FREEHOLD_DATA: '' }),
  ];
  expect(paths).toEqual(['a', 'b', '.freehold'].map((name) => resolve(name)));
});

it('is made with a format version, for its owner alone, and out of git', async () => {
  const path = join(scratch(), 'a/b');
  await testNode(path);
  expect(JSON.parse(readFileSync(join(path, 'format.json'), 'utf8'))).toEqual({ format: 1 });
  expect(readFileSync(join(path, '.gitignore'), 'utf8')).toBe('*\n');
  expect([modeOf(path), modeOf(path, 'keys'), modeOf(path, 'keys/api-token')]).toEqual([0o700, 0o700, 0o600]);
});

it('keeps its secrets across a restart, and closes modes that a copy opened', async () => {
  const path = scratch();
  const first = await testNode(path);
  await first.close();
  for (const name of ['keys', 'keys/api-token']) chmodSync(join(path, name), 0o777);
  expect((await testNode(path)).apiToken).toBe(first.apiToken);
  expect([modeOf(path, 'keys'), modeOf(path, 'keys/api-token')]).toEqual([0o700, 0o600]);
});

it('has one owner at a time, and names it', async () => {
  const path = scratch();
  expect(isOwned(path)).toBe(false);
  const owner = await testNode(path);
  await owner.data.announce('http://127.0.0.1:1');
  await expect(DataDirectory.open(path)).rejects.toThrow(coded('DATA_LOCKED', `process ${process.pid}`));
  expect(isOwned(path)).toBe(true);
  await owner.close();
  expect(isOwned(path)).toBe(false);
});

it.each<[string, Record<string, string>, string, string]>([
  [
    'another format',
    { 'format.json': '{"format":2}' },
    'FORMAT_UNSUPPORTED',
    'has format 2, and this release reads format 1',
  ],
  ['a damaged format file', { 'format.json': '{"for' }, 'DATA_INVALID', 'format.json is damaged'],
  ['a format file without a format', { 'format.json': 'null' }, 'DATA_INVALID', 'format.json is damaged'],
  ["someone else's store", { 'store/index.js': '' }, 'DATA_INVALID', '"store"'],
  [
    'a damaged key',
    { 'format.json': '{"format":1}', 'keys/api-token': 'abc' },
    'DATA_INVALID',
    'api-token is damaged',
  ],
])('refuses %s, changes no file, and lets go of the lock', async (_what, files, code, message) => {
  const path = scratch(files);
  await expect(testNode(path)).rejects.toThrow(coded(code, message));
  for (const [name, text] of Object.entries(files)) expect(readFileSync(join(path, name), 'utf8')).toBe(text);
  expect(isOwned(path)).toBe(false);
});

it('refuses a path that is a file', async () => {
  await expect(DataDirectory.open(join(scratch({ a: '' }), 'a'))).rejects.toThrow(coded('DATA_INVALID'));
});

it("clears its own half-written files and leaves other people's", async () => {
  const path = scratch({ 'endpoint.json.1.partial': '', 'film.partial': '', '.gitignore': 'mine' });
  await testNode(path);
  expect(readdirSync(path).filter((name) => name.endsWith('.partial'))).toEqual(['film.partial']);
  expect(readFileSync(join(path, '.gitignore'), 'utf8')).toBe('mine');
});
