import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { FAULTS } from './faults.ts';
import { CRASH_POINTS } from './machine.ts';
import { simulate } from './simulate.ts';

const SEEDS = 200;
const DEADLINE_MS = 600_000;

/** If one of these never happens, the seeds prove less than they seem to. */
const COVERAGE = [
  ...Object.keys(FAULTS),
  ...CRASH_POINTS.map((point) => `crash ${point}`),
  ...[0, 1, 2, 3, 4, 5].map((count) => `witnesses at first: ${count}`),
  ...['local', 'replicas', 'survivable', 'finalized'].map((level) => `effect at ${level}`),
  ...['handoff', 'fork', 'timeout', 'dismissal'].map((basis) => `closure by ${basis}`),
  ...['sealed', 'conflict', 'other epoch'].map((reason) => `head refused: ${reason}`),
  'rival headers',
  'seal for an overdue timer',
  'append after being fenced',
  'race for an epoch lost',
  ...['current epoch', 'quorum of seals', 'signed heads'].map((gate) => `event refused: ${gate}`),
  'token claim lost',
  'message dropped as invalid',
  'witness admitted',
  'executor admitted',
  'witness removed',
  'executor removed',
  'successor examined',
  ...['executor', 'witness'].flatMap((role) => [`${role} pruned`, `${role} started from a checkpoint`]),
  'checkpoint refused: acknowledged history',
];

it(
  `keeps the invariants through ${SEEDS} storms that have every kind of fault, and then finishes every run`,
  async () => {
    // In a process of its own, since the test runner's module loader would slow it by half.
    const command = [join(import.meta.dirname, 'main.ts'), '--seeds', String(SEEDS)];
    const { stdout } = await promisify(execFile)(process.execPath, command, { timeout: DEADLINE_MS });
    expect(stdout).toContain(`${SEEDS} of ${SEEDS} seeds passed`);
    expect(COVERAGE.filter((kind) => !stdout.includes(`  ${kind}\n`))).toEqual([]);
  },
  DEADLINE_MS,
);

it('plays the same seed the same way, and another seed another way', async () => {
  async function record(seed: number) {
    const trace: string[] = [];
    const { fingerprint } = await simulate(seed, { print: (line) => trace.push(line) });
    return { fingerprint, trace };
  }
  const [first, other, again] = [await record(7), await record(8), await record(7)];
  expect(again).toEqual(first);
  expect(other.fingerprint).not.toBe(first.fingerprint);
});
