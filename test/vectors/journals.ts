import { MAX_COMMIT_ENTRIES } from '../../core/protocol/entry.ts';
import {
  BLOB,
  composed,
  entryAt,
  filled,
  GENESIS_KEY,
  INLINE,
  MANIFEST_HASH,
  op,
  stamped,
} from '../core/protocol/samples.ts';
import { asBlocks, asEntries, type Input, read } from './read.ts';

const MAX_LOGICAL = 2 ** 32 - 1;
const ids = ['\u{1f600}', '\uff5e', 'b', 'aa', ''];

const JOURNALS: Record<string, Input> = {
  'a run that has only started, with every set empty': asBlocks(composed()),
  'a chain of steps with a retry and a half-fired attempt': asBlocks(
    composed(
      [op.begin(), op.call('a', INLINE), op.attempt('a')],
      [op.error('a', true)],
      [op.attempt('a', 2)],
      [op.attempt('a', 3)],
      [op.end('a', BLOB), op.call('b'), op.attempt('b')],
      [op.error('b', false), op.complete(INLINE)],
    ),
  ),
  'a sleep, a hook with two payloads, a conflict and attributes': asBlocks(
    composed(
      [op.begin(), op.sleep('s'), op.hook('h')],
      [op.receive('h'), op.receive('h'), op.wake('s')],
      [op.dispose('h'), op.conflict('i'), op.attributes('t'), op.attributes(), op.fail()],
    ),
  ),
  'open work of every kind, in bytewise order': asBlocks(
    composed(
      ...[op.call, op.sleep, op.hook, op.spawn, op.openStream].map((make) => ids.map((id) => make(id))),
    ),
  ),
  'calls of two kinds that share an id': asBlocks(composed([op.call('a'), op.sleep('a')])),
  'everything that may follow the end': asBlocks(
    composed(
      [op.call('a'), op.attempt('a'), op.call('b'), op.attempt('b'), op.spawn('c'), op.cancel()],
      [
        op.end('a'),
        op.error('b', true),
        op.openStream('s'),
        op.closeStream('s'),
        op.join('c'),
        op.amend(MANIFEST_HASH),
      ],
    ),
  ),
  'a commit of the most entries': asBlocks(
    composed([
      ...Array.from({ length: MAX_COMMIT_ENTRIES - 4 }, (_, i) => op.sleep(`${i}`)),
      op.begin(),
      op.hook('h'),
    ]),
  ),
  'two changes of epoch, one of them after the end': asEntries(
    stamped(
      op.start(),
      op.call('a'),
      op.openStream('s'),
      op.epoch(1, GENESIS_KEY, ['s']),
      op.openStream('s'),
      op.cancel(),
      op.epoch(2, filled(15), ['s']),
    ),
  ),
  'a run that was mirrored, and then adopted': asEntries(
    stamped(
      op.start(),
      { type: 'mirror.begin', app: 'app', slot: 1 },
      { type: 'mirror.stamp', atMs: 7 },
      op.begin(),
      { type: 'mirror.skip' },
      { type: 'mirror.end', code: op.start().manifest.body.code },
    ),
  ),
  'clocks at their boundaries': asEntries([
    entryAt(0, 0, op.start()),
    entryAt(0, 1, op.begin()),
    entryAt(0, MAX_LOGICAL, op.attributes()),
    entryAt(1, 0, op.attributes()),
    entryAt(2 ** 32, 0, op.attributes()),
    entryAt(Number.MAX_SAFE_INTEGER, MAX_LOGICAL, op.attributes()),
  ]),
  'statements, whose clocks and contents the fold skips': asEntries([
    entryAt(5, 0, op.start()),
    entryAt(0, 0, op.commitment()),
    entryAt(9, 0, op.commitment()),
    entryAt(6, 0, op.begin()),
  ]),
};

export const journals = () => ({
  journals: Object.entries(JOURNALS).map(([name, input]) => ({ name, ...input, ...read(input) })),
});
