import { rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { fingerprintSources, readFreshStamp, writeStamp } from '../../../../core/engine/build/build-stamp.ts';
import { sourcesIn } from '../../../../core/engine/build/sources.ts';
import { scratch } from '../../../support/scratch.ts';

async function stamped(startedAtMs = Infinity) {
  const app = scratch({ 'flow.ts': '1', 'prices.json': '1', 'dist/flow.js': '1' });
  const path = join(scratch(), 'stamp.json');
  await writeStamp(
    path,
    { deploymentId: 'id', sources: await fingerprintSources(app), inputs: [join(app, 'prices.json')] },
    startedAtMs,
  );
  return {
    app,
    path,
    isFresh: async () => (await readFreshStamp(path, await fingerprintSources(app))) !== undefined,
  };
}

test.each([
  ['flow.ts', false],
  ['new.ts', false],
  ['prices.json', false],
  ['tsconfig.json', false],
  ['notes.txt', true],
  ['dist/flow.js', true],
])('after a write to %s, whether the build is fresh is %s', async (file, staysFresh) => {
  const { app, isFresh } = await stamped();
  expect(await isFresh()).toBe(true);
  writeFileSync(join(app, file), 'changed');
  expect(await isFresh()).toBe(staysFresh);
});

test('a build during which an input changed is not fresh', async () => {
  expect(await (await stamped(0)).isFresh()).toBe(false);
});

test('a damaged or missing stamp only means another build', async () => {
  const { path, isFresh } = await stamped();
  writeFileSync(path, '{');
  expect(await isFresh()).toBe(false);
  rmSync(path);
  expect(await isFresh()).toBe(false);
});

test('packages, compiled copies and the folders of tools hold no sources', async () => {
  const sources = ['app/.well-known/agent/flow.ts', 'flow.tsx', 'src/dist/flow.mjs'];
  const others = [
    'dist/flow.js',
    'src/node_modules/a/index.js',
    '.next/flow.js',
    'app/.well-known/workflow/v1/route.js',
  ];
  const app = scratch(Object.fromEntries([...sources, ...others].map((name) => [name, ''])));
  expect((await sourcesIn(app)).map((file) => relative(app, file))).toEqual(sources);
});
