import { globSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

// Deadlines only end a test that is stuck. No test passes or fails by how long it took.
const deadlines = {
  testTimeout: 120_000,
  hookTimeout: 120_000,
  expect: { poll: { timeout: 60_000, interval: 25 } },
};

// These build or load a bundle in nearly every test, or load every module, and so run with the system tests.
const slow = [
  'test/cli/commands/blobs.test.ts',
  'test/core/engine/build/build-app.test.ts',
  'test/core/engine/steps/policy.test.ts',
  'test/core/engine/worker/bundle-worker.test.ts',
  'test/fuzz/fuzz.test.ts',
  'test/roles/executor/gate/agreement.test.ts',
  'test/roles/executor/gate/rehearsals.test.ts',
  'test/roles/executor/index.test.ts',
  'test/roles/executor/queue/workers.test.ts',
  'test/sdk/gateway.test.ts',
];

// Loading modules takes most tests longer than running does, so they share what a worker has loaded. These run
// alone, since they replace a module, a method, a clock or a variable, or use the SDK, whose registries are global.
const alone = globSync('test/**/*.test.ts', { cwd: import.meta.dirname }).filter(
  (file) =>
    /^test\/(sdk|core\/engine|roles\/executor)\//.test(file) ||
    /vi\.(mock|spyOn|useFakeTimers|stubEnv)\(|spyOnFiles|NextSync/.test(
      readFileSync(`${import.meta.dirname}/${file}`, 'utf8'),
    ),
);
const notMain = ['test/system/**', ...slow];

export default defineConfig({
  test: {
    maxWorkers: 3,
    globalSetup: 'test/support/run-cache.ts',
    projects: [
      {
        test: {
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: [...notMain, ...alone],
          isolate: false,
          ...deadlines,
        },
      },
      { test: { name: 'alone', include: alone, exclude: notMain, ...deadlines } },
      {
        test: {
          name: 'system',
          include: ['test/system/*.test.ts', 'test/system/{custody,manual}/*.test.ts', ...slow],
          ...deadlines,
        },
      },
      { test: { name: 'fixtures', include: ['test/compatibility/generate.ts'], ...deadlines } },
      // Each test runs five or six processes, whose timing would suffer from a second circle beside them.
      {
        test: {
          name: 'circle',
          include: ['test/system/circle/*.test.ts'],
          fileParallelism: false,
          sequence: { groupOrder: 1 },
          ...deadlines,
        },
      },
    ],
  },
});
