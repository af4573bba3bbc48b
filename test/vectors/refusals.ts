// Each fold rule and audit rule, broken once. The codes and positions are stated here, not computed.
import type { Commit, Op, Operation } from '../../core/protocol/entry.ts';
import type { ProtocolCode } from '../../core/protocol/protocol-error.ts';
import {
  composed,
  entryAt,
  filled,
  GENESIS_KEY,
  manifestOf,
  op,
  stamped,
  START_MS,
} from '../core/protocol/samples.ts';
import { asBlocks, asEntries, type Input } from './read.ts';

type Refusal = [name: string, error: ProtocolCode, position: number, input: Input];

/** A history whose last entry is at fault. */
const last = (name: string, error: ProtocolCode, ...ops: Operation[]): Refusal => [
  name,
  error,
  ops.length,
  asEntries(stamped(op.start(), ...ops)),
];
const first = (name: string, error: ProtocolCode, start: Operation): Refusal => [
  name,
  error,
  0,
  asEntries(stamped(start)),
];
const clocks = (name: string, before: [number, number], after: [number, number]): Refusal => [
  name,
  'FOLD_CLOCK_REGRESSED',
  1,
  asEntries([entryAt(...before, op.start()), entryAt(...after, op.begin())]),
];

/** Alters the second commit of: 0 run.start | 1 run.begin, 2 transcript.commit, 3 step.call, 4 sleep.begin. */
function altered(
  alter: (second: Commit, commitment: Op<'transcript.commit'>, commits: Commit[]) => unknown,
): Input {
  const commits = composed([op.begin(), op.call('a'), op.sleep('b')]);
  alter(commits[1]!, commits[1]!.entries[1]!.op as Op<'transcript.commit'>, commits);
  return asBlocks(commits);
}

const [genesis, second] = asBlocks(composed([op.begin()])).blocks as [string, string];
const running = [op.call('a'), op.attempt('a')];

const REFUSALS: Refusal[] = [
  ['a block with a trailing byte', 'ENCODING_INVALID', 1, { blocks: [genesis, `${second}00`] }],
  ['a block of format 2', 'FORMAT_UNSUPPORTED', 1, { blocks: [genesis, `02${second.slice(2)}`] }],
  ['an unknown entry type', 'VARIANT_UNKNOWN', 1, { blocks: [genesis, `${second.slice(0, -2)}19`] }],

  first('no run.start', 'FOLD_OUT_OF_ORDER', op.begin()),
  first('a wrong signature', 'SIGNATURE_INVALID', op.start({ ...manifestOf(), signature: filled(0, 64) })),
  first(
    'the body of another manifest',
    'MANIFEST_INVALID',
    op.start({ ...manifestOf(), body: manifestOf({}, { vm: 'quickjs' }).body }),
  ),
  first('another contract', 'FORMAT_UNSUPPORTED', op.start(manifestOf({}, { contract: 'freehold/2' }))),

  clocks('a clock that stands still', [5, 5], [5, 5]),
  clocks('a counter that goes back', [5, 5], [5, 4]),
  clocks('an earlier time with a higher counter', [5, 0], [4, 2 ** 32 - 1]),
  clocks('a counter that wraps', [5, 2 ** 32 - 1], [5, 0]),
  clocks('a time that wraps', [Number.MAX_SAFE_INTEGER, 2 ** 32 - 1], [0, 0]),

  last('a second run.start', 'FOLD_OUT_OF_ORDER', op.start()),
  last('a second run.begin', 'FOLD_OUT_OF_ORDER', op.begin(), op.begin()),
  last('a skipped attempt', 'FOLD_OUT_OF_ORDER', op.call('a'), op.attempt('a', 2)),
  last('a repeated attempt', 'FOLD_OUT_OF_ORDER', ...running, op.attempt('a')),
  last('an amendment of another manifest', 'FOLD_OUT_OF_ORDER', op.amend(filled(0))),
  last('a skipped epoch', 'FOLD_OUT_OF_ORDER', op.epoch(2, GENESIS_KEY)),
  last('an epoch that closes another core', 'FOLD_OUT_OF_ORDER', op.epoch(1, filled(0))),
  last(
    'an epoch that leaves a stream uncut',
    'FOLD_OUT_OF_ORDER',
    op.openStream('a'),
    op.epoch(1, GENESIS_KEY),
  ),
  last(
    'an epoch that cuts another stream',
    'FOLD_OUT_OF_ORDER',
    op.openStream('a'),
    op.epoch(1, GENESIS_KEY, ['b']),
  ),

  ...[op.call, op.sleep, op.hook, op.spawn, op.openStream].map((make) =>
    last(`${make('a').type} of what is already open`, 'FOLD_DUPLICATE', make('a'), make('a')),
  ),
  last('hook.conflict of an open hook', 'FOLD_DUPLICATE', op.hook('a'), op.conflict('a')),

  ...[
    op.attempt('a'),
    op.end('a'),
    op.error('a', true),
    op.wake('a'),
    op.receive('a'),
    op.dispose('a'),
    op.closeStream('a'),
    op.join('a'),
  ].map((each) => last(`${each.type} of what was never open`, 'FOLD_NOT_OPEN', each)),
  last('a step that ends twice', 'FOLD_NOT_OPEN', ...running, op.end('a'), op.end('a')),
  last('a payload for a disposed hook', 'FOLD_NOT_OPEN', op.hook('a'), op.dispose('a'), op.receive('a')),
  last('step.end of an unknown step after the end', 'FOLD_NOT_OPEN', op.cancel(), op.end('a')),

  ...[
    op.begin(),
    op.complete(),
    op.call('b'),
    op.sleep('b'),
    op.hook('b'),
    op.conflict('b'),
    op.attributes(),
    op.spawn('b'),
  ].map((each) => last(`${each.type} after the end`, 'FOLD_AFTER_END', op.cancel(), each)),
  ...[
    [op.call('a'), op.attempt('a')],
    [op.call('a'), op.end('a')],
    [op.sleep('a'), op.wake('a')],
    [op.hook('a'), op.receive('a')],
    [op.hook('a'), op.dispose('a')],
  ].map(([opening, next]) =>
    last(
      `${next!.type} after the end, of what was open but not under way`,
      'FOLD_AFTER_END',
      opening!,
      op.cancel(),
      next!,
    ),
  ),

  ['no blocks', 'FOLD_OUT_OF_ORDER', 0, { blocks: [] }],
  ['a repeated block', 'FOLD_OUT_OF_ORDER', 2, { blocks: [genesis, second, second] }],
  ['a gap between commits', 'FOLD_OUT_OF_ORDER', 1, altered((commit) => commit.position++)],
  ['an empty commit', 'FOLD_OUT_OF_ORDER', 1, altered((commit) => (commit.entries = []))],
  [
    'a stored epoch.open',
    'FOLD_OUT_OF_ORDER',
    5,
    altered(({ entries }) => entries.push(entryAt(START_MS + 9, 0, op.epoch(1, GENESIS_KEY)))),
  ],
  [
    'a commitment to another state',
    'TRANSCRIPT_DIVERGED',
    2,
    altered((_, commitment) => (commitment.stateHash = filled(0))),
  ],
  ['a commitment to another seq', 'TRANSCRIPT_DIVERGED', 2, altered((_, commitment) => commitment.seq++)],
  [
    'a timestamp changed below a commitment',
    'TRANSCRIPT_DIVERGED',
    2,
    altered((_, __, [start]) => start!.entries[0]!.at.physicalMs--),
  ],
  ['a call with no commitment', 'INTENT_UNDECLARED', 2, altered(({ entries }) => entries.splice(1, 1))],
  [
    'a call that its commitment leaves out',
    'INTENT_UNDECLARED',
    4,
    altered((_, { intents }) => intents.pop()),
  ],
  [
    'a call with other arguments',
    'INTENT_UNDECLARED',
    3,
    altered((_, { intents }) => (intents[0]!.argsHash = filled(0))),
  ],
  [
    'a call of another function',
    'INTENT_UNDECLARED',
    3,
    altered((_, { intents }) => (intents[0]!.name = 'refund')),
  ],
  [
    'a call of another kind',
    'INTENT_UNDECLARED',
    4,
    altered((_, { intents }) => (intents[1]!.kind = 'hook')),
  ],
  [
    'a declared call missing at the end of its commit',
    'INTENT_UNDECLARED',
    4,
    altered(({ entries }) => entries.pop()),
  ],
  [
    'a declared call missing at the next commitment',
    'INTENT_UNDECLARED',
    4,
    altered(({ entries }) => (entries[3] = entries[1]!)),
  ],
  [
    'a completion with no commitment',
    'INTENT_UNDECLARED',
    5,
    altered(({ entries }) => entries.push(entryAt(START_MS + 9, 0, op.complete()))),
  ],
];

export const refusals = () => ({
  journals: REFUSALS.map(([name, error, position, input]) => ({ name, ...input, error, position })),
});
