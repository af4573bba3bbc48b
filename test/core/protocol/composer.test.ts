import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Audit } from '../../../core/protocol/audit.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { Composer, MAX_ATOMIC_OPERATIONS } from '../../../core/protocol/composer.ts';
import { type Commit, commit, MAX_COMMIT_ENTRIES, type Operation } from '../../../core/protocol/entry.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { SEED } from './arbitraries.ts';
import { coded } from './coded.ts';
import { aim, moves } from './histories.ts';
import { composed, GENESIS_KEY, op, START_MS } from './samples.ts';

const start = () => Composer.start(op.start(), START_MS).composer;
const outline = ({ entries }: Commit) =>
  entries.map(({ op }) => (op.type === 'transcript.commit' ? op.intents.map(({ id }) => id) : op.type));

function expectAccepted(commits: Commit[], composer: Composer) {
  const audit = new Audit();
  for (const each of commits) audit.readCommit(decode(commit, encode(commit, each)));
  expect(audit.position).toBe(composer.position);
  expect(toHex(audit.transcript.hash())).toBe(toHex(composer.transcript.hash()));
}

function addAll(composer: Composer, count: number, make: (i: number) => Operation) {
  for (let i = 0; i < count; i++) composer.add(make(i), START_MS);
}

it('writes only what an audit accepts, wherever its commits are cut', () => {
  // Filling the first commit nearly to its limit makes the generated entries straddle the split.
  const fillers = fc.oneof(
    { arbitrary: fc.constant(0), weight: 9 },
    fc.integer({ min: MAX_COMMIT_ENTRIES - 12, max: MAX_COMMIT_ENTRIES }),
  );
  fc.assert(
    fc.property(fillers, moves(60), fc.integer({ min: 1, max: 40 }), (filler, history, takeEvery) => {
      const composer = start();
      addAll(composer, filler, () => op.attributes());
      const commits: Commit[] = [];
      for (const [i, move] of history.entries()) {
        try {
          composer.add(aim(move, composer.transcript.snapshot()), START_MS + i * move.elapsedMs);
        } catch (error) {
          if (!(error instanceof ProtocolError)) throw error;
        }
        if ((i + 1) % takeEvery === 0) commits.push(...composer.take());
      }
      expectAccepted([...commits, ...composer.take()], composer);
    }),
    { seed: SEED, numRuns: 60 },
  );
});

it('declares a fan-out in one sorted commitment, after the step end that caused it', () => {
  const commits = composed([op.call('a')], [op.end('a'), op.call('c'), op.attempt('c'), op.sleep('b')]);
  expect(outline(commits[2]!)).toEqual(['step.end', ['b', 'c'], 'step.call', 'step.begin', 'sleep.begin']);
});

it('commits afresh once something could have caused a new call', () => {
  const [, calls] = composed([op.call('a'), op.end('a'), op.call('b')]);
  expect(outline(calls!)).toEqual([['a'], 'step.call', 'step.end', ['b'], 'step.call']);
});

it('gives calls that share an id a commitment each', () => {
  const [, calls] = composed([op.call('a'), op.sleep('a')]);
  expect(outline(calls!)).toEqual([['a'], 'step.call', ['a'], 'sleep.begin']);
});

it('splits a wide fan-out at the size limit, and each commit declares its own calls', () => {
  const composer = start();
  addAll(composer, 2 * MAX_COMMIT_ENTRIES, (i) => op.call(`${i}`));
  const commits = composer.take();
  expect(commits).toHaveLength(3);
  expectAccepted(commits, composer);
});

it('keeps reserved operations in one commit', () => {
  const composer = start();
  composer.reserve(MAX_ATOMIC_OPERATIONS);
  addAll(composer, MAX_ATOMIC_OPERATIONS, (i) => op.hook(`${i}`));
  expect(composer.take().map(({ entries }) => entries.length)).toEqual([1, MAX_COMMIT_ENTRIES]);
});

it.each<[string, Operation, string]>([
  ['a duplicate call', op.call('a'), 'FOLD_DUPLICATE'],
  ['a call that cannot be encoded', op.call('x'.repeat(129)), 'ENCODING_INVALID'],
  ['an epoch.open', op.epoch(1, GENESIS_KEY), 'FOLD_OUT_OF_ORDER'],
  ["a commitment of the caller's own", op.commitment(), 'FOLD_OUT_OF_ORDER'],
])('refuses %s and adds nothing', (_what, refused, code) => {
  const composer = start();
  composer.add(op.call('a'), START_MS);
  expect(() => composer.add(refused, START_MS)).toThrow(coded(code));
  expect(composer.take().map(outline)).toEqual([['run.start', ['a'], 'step.call']]);
});
