import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { type Entry, MAX_OPEN, type Operation } from '../../../core/protocol/entry.ts';
import { tick } from '../../../core/protocol/hlc.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { Transcript, transcriptState } from '../../../core/protocol/transcript.ts';
import { ENTRY_TYPES, SEED } from './arbitraries.ts';
import { coded } from './coded.ts';
import { aim, type Move, moves } from './histories.ts';
import {
  BLOB,
  entryAt,
  filled,
  GENESIS_KEY,
  INLINE,
  MANIFEST_HASH,
  op,
  plain,
  stamped,
  START_MS,
} from './samples.ts';

const stateOf = (transcript: Transcript) => toHex(encode(transcriptState, transcript.snapshot()));

function fold(...ops: Operation[]) {
  const [first, ...rest] = stamped(op.start(), ...ops);
  const transcript = Transcript.start(first!);
  for (const entry of rest) transcript.apply(entry);
  return transcript;
}

/** Offers every move, and keeps the entries that were accepted with the state before each. */
function play(history: Move[], onRefusal?: (before: string, after: string) => void) {
  const transcript = fold();
  const accepted: { before: Uint8Array; entry: Entry }[] = [];
  for (const move of history) {
    const state = transcript.snapshot();
    const before = encode(transcriptState, state);
    const at =
      move.elapsedMs === -2 ? state.clock : tick(state.clock, state.clock.physicalMs + move.elapsedMs);
    const entry = { at, op: aim(move, state) };
    try {
      transcript.apply(entry);
      accepted.push({ before, entry });
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      onRefusal?.(toHex(before), stateOf(transcript));
    }
  }
  return { transcript, accepted };
}

describe('over generated histories', () => {
  it('folds from any snapshot to the same state as from the start', () => {
    const seen = new Set(['run.start']);
    fc.assert(
      fc.property(moves(70), (history) => {
        const { transcript, accepted } = play(history);
        for (const [i, { before, entry }] of accepted.entries()) {
          seen.add(entry.op.type);
          const resumed = new Transcript(decode(transcriptState, before));
          for (const later of accepted.slice(i)) resumed.apply(later.entry);
          expect(stateOf(resumed)).toBe(stateOf(transcript));
        }
      }),
      { seed: SEED, numRuns: 70 },
    );
    expect(seen).toEqual(new Set(ENTRY_TYPES));
  });

  it('is unchanged by an entry that it refuses', () => {
    expect.hasAssertions();
    const unchanged = (history: Move[]) => void play(history, (before, after) => expect(after).toBe(before));
    fc.assert(fc.property(moves(70), unchanged), { seed: SEED + 1, numRuns: 40 });
  });
});

const running = [op.call('a'), op.attempt('a')];

it.each<[string, Operation[], object]>([
  [
    'run.start binds the manifest and the genesis core',
    [],
    { status: 'pending', seq: 1, epoch: 0, manifestHash: MANIFEST_HASH, coreKey: GENESIS_KEY, result: null },
  ],
  ['run.begin sets the run going', [op.begin()], { status: 'running', seq: 2 }],
  ['run.end completes', [op.complete()], { status: 'completed' }],
  ['run.end fails', [op.fail()], { status: 'failed' }],
  [
    'run.end cancels, and leaves open work as it is',
    [op.sleep('a'), op.cancel()],
    { status: 'cancelled', sleeps: [{ id: 'a' }] },
  ],
  ['step.call opens a step', [op.call('a')], { steps: [{ id: 'a', attempt: 0, running: false }] }],
  ['step.begin counts an attempt', running, { steps: [{ attempt: 1, running: true }] }],
  [
    'a half-fired step begins again',
    [...running, op.attempt('a', 2)],
    { steps: [{ attempt: 2, running: true }] },
  ],
  ['step.end closes a step', [...running, op.end('a')], { steps: [] }],
  [
    'a retried error keeps the step',
    [...running, op.error('a', true)],
    { steps: [{ attempt: 1, running: false }] },
  ],
  ['a final error closes the step', [...running, op.error('a', false)], { steps: [] }],
  ['a step under way settles after the end', [...running, op.cancel(), op.end('a')], { steps: [] }],
  [
    'time alone ends no sleep',
    [op.sleep('a'), op.begin(), op.attributes()],
    { sleeps: [{ id: 'a', wakeAtMs: START_MS + 1 }] },
  ],
  ['sleep.end closes a sleep', [op.sleep('a'), op.wake('a')], { sleeps: [] }],
  [
    'a hook receives many payloads',
    [op.hook('a'), op.receive('a'), op.receive('a')],
    { hooks: [{ id: 'a' }] },
  ],
  ['hook.dispose closes a hook', [op.hook('a'), op.dispose('a')], { hooks: [] }],
  ['hook.conflict opens nothing', [op.conflict('a')], { hooks: [], seq: 2 }],
  [
    'streams open and close',
    [op.openStream('a'), op.openStream('b'), op.closeStream('a')],
    { streams: [{ id: 'b' }] },
  ],
  [
    'children are spawned and joined',
    [op.spawn('a'), op.spawn('b'), op.join('a')],
    { children: [{ id: 'b' }] },
  ],
  ['manifest.ack moves the manifest in force', [op.amend(MANIFEST_HASH)], { manifestHash: filled(14) }],
  [
    'epoch.open changes core and cuts the streams',
    [op.openStream('a'), op.epoch(1, GENESIS_KEY, ['a'])],
    { epoch: 1, coreKey: filled(15), streams: [] },
  ],
])('%s', (_rule, ops, expected) => {
  expect(plain(fold(...ops).snapshot())).toMatchObject(plain(expected));
});

it('skips commitments', () => {
  expect(stateOf(fold(op.commitment()))).toBe(stateOf(fold()));
});

it('keeps the result at the chain of run.end while later entries move the chain on', () => {
  const ended = fold(op.complete()).snapshot();
  const drained = fold(op.complete(), op.openStream('a')).snapshot();
  expect(plain([ended.result, drained.result])).toEqual(plain([ended.chain, ended.chain]));
  expect(toHex(drained.chain)).not.toBe(toHex(ended.chain));
});

it('commits to the payloads and timestamps of settled work', () => {
  const hashAfter = (last: Entry) => {
    const transcript = fold(...running);
    transcript.apply(last);
    transcript.apply(entryAt(START_MS + 9, 0, op.begin()));
    return toHex(transcript.hash());
  };
  const endings = [
    entryAt(START_MS + 5, 0, op.end('a', INLINE)),
    entryAt(START_MS + 5, 0, op.end('a', BLOB)),
    entryAt(START_MS + 5, 1, op.end('a', BLOB)),
  ];
  expect(new Set(endings.map(hashAfter)).size).toBe(3);
});

it('shares nothing with its snapshots', () => {
  const original = fold(op.call('a'));
  const snapshot = original.snapshot();
  const before = plain(snapshot);
  for (const each of [original, new Transcript(snapshot)])
    each.apply(entryAt(START_MS + 9, 0, op.attempt('a')));
  expect(plain(snapshot)).toEqual(before);
});

it('holds the most open sleeps, and not one more', () => {
  const sleeps = Array.from({ length: MAX_OPEN - 1 }, (_, i) => ({ id: `${i}`, wakeAtMs: 0 }));
  const transcript = new Transcript({ ...fold().snapshot(), sleeps });
  transcript.apply(entryAt(START_MS + 1, 0, op.sleep('last')));
  expect(() => transcript.apply(entryAt(START_MS + 2, 0, op.sleep('more')))).toThrow(
    coded('ENCODING_INVALID', `${MAX_OPEN}`),
  );
});
