import fc from 'fast-check';
import { expect, it } from 'vitest';
import { RunView } from '../../../../core/journal/run-view.ts';
import { toHex } from '../../../../core/protocol/bytes.ts';
import { capsule, expandCapsule } from '../../../../core/protocol/checkpoint/capsule.ts';
import { intentsIn, snapshot } from '../../../../core/protocol/checkpoint/snapshot.ts';
import { encode } from '../../../../core/protocol/codec.ts';
import { Composer } from '../../../../core/protocol/composer.ts';
import type { Entry, Op, Operation } from '../../../../core/protocol/entry.ts';
import { intents } from '../../../../core/protocol/intent.ts';
import { unlessInvalid } from '../../../../core/protocol/protocol-error.ts';
import { foldOf, partsFor, throughCapsule } from '../../../support/capsules.ts';
import { SEED } from '../arbitraries.ts';
import { aim, moves } from '../histories.ts';
import { BLOB, composed, INLINE, op, START_MS } from '../samples.ts';

const journals = moves(80).map((history) => {
  const { composer } = Composer.start(op.start(), START_MS);
  for (const [i, move] of history.entries())
    unlessInvalid(() =>
      composer.add(aim(move, composer.transcript.snapshot()), START_MS + i * move.elapsedMs),
    );
  return composer.take().flatMap(({ entries }) => entries);
});
const bytesOf = ({ taken, built }: ReturnType<typeof partsFor>) =>
  toHex(encode(snapshot, taken)) + toHex(encode(capsule, built));

/** All that the SDK's replay reads: each slot's type, id, time and outcome, and whatever is still open. */
function asReplayReads(entries: Entry[]) {
  const view = new RunView();
  for (const entry of entries) view.observe(entry);
  const events = view.events.map(({ at, op: each }) => {
    if (each.type === 'step.call') return { at, ...each, argsHash: null, input: null };
    if (each.type === 'step.begin') return { at, ...each, owner: null, ack: null };
    return each.type === 'step.error' && each.willRetry ? { at, ...each, error: null } : { at, ...each };
  });
  const open = [...view.steps.values()].filter(({ status }) => status === 'pending' || status === 'running');
  const { owners, attributes, streams, timers, openChildren } = view;
  const calls = open.map(({ call, attempt, lastError }) => [call, attempt, lastError]);
  return JSON.stringify(
    [events, calls, ...[owners, attributes, streams, timers, openChildren].map((each) => [...each])],
    (_, value) =>
      value?.type === 'Buffer'
        ? toHex(Uint8Array.from(value.data))
        : value instanceof Uint8Array
          ? toHex(value)
          : value && typeof value === 'object' && !Array.isArray(value)
            ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
            : value,
  );
}

it('gives a replay the same slots, times, outcomes and next intent as the journal', () => {
  fc.assert(
    fc.property(journals, (entries) => {
      const { taken, built } = partsFor(entries);
      const kept = expandCapsule(built, taken);
      expect(kept.map(({ op: each }) => each.type)).toEqual(entries.map(({ op: each }) => each.type));
      expect(asReplayReads(kept)).toBe(asReplayReads(entries));
      const last = entries.findLast(({ op: each }) => each.type === 'transcript.commit')?.op as
        Op<'transcript.commit'> | undefined;
      expect(toHex(encode(intents, intentsIn(taken)))).toBe(toHex(encode(intents, last?.intents ?? [])));
    }),
    { seed: SEED, numRuns: 150 },
  );
});

it('comes to the same bytes from an earlier checkpoint as from the whole journal', () => {
  fc.assert(
    fc.property(journals, fc.nat(), (entries, at) => {
      const cut = 1 + (at % entries.length);
      const resumed = [...throughCapsule(entries.slice(0, cut)), ...entries.slice(cut)];
      expect(bytesOf(partsFor(resumed, foldOf(entries).snapshot()))).toBe(bytesOf(partsFor(entries)));
    }),
    { seed: SEED, numRuns: 150 },
  );
});

const entriesOf = (...groups: Operation[][]) => composed(...groups).flatMap(({ entries }) => entries);
const step = (id: string) => [op.call(id, BLOB), op.attempt(id), op.end(id, INLINE)];

it('keeps the arguments that a replay may still be held against, and no others', () => {
  const entries = entriesOf(
    step('old'),
    [op.call('done', BLOB), op.call('open', BLOB), op.end('done')],
    [op.call('beside', BLOB), op.hook('h'), op.end('beside')],
    step('older'),
    step('last'),
  );
  const withInput = throughCapsule(entries).flatMap(({ op: each }) =>
    each.type === 'step.call' && each.input ? [each.id] : [],
  );
  expect(withInput).toEqual(['done', 'open', 'beside', 'last']);
});

it('has a snapshot that does not grow with the steps that have settled', () => {
  const sizeAt = (steps: number) =>
    encode(
      snapshot,
      partsFor(entriesOf(...Array.from({ length: steps }, (_, at) => step(`s${1000 + at}`)))).taken,
    ).length;
  expect(sizeAt(900)).toBe(sizeAt(300));
});

it('refuses a capsule that does not fit its snapshot', () => {
  const { taken, built } = partsFor(entriesOf(step('a'), step('b')));
  const end = built.records.findIndex(({ type }) => type === 'end');
  for (const unfit of [
    { ...built, records: built.records.slice(1) },
    { ...built, names: [] },
    { ...built, records: built.records.with(end, { ...built.records[end], step: 9 } as never) },
    { ...built, records: built.records.with(end, { ...built.records[end], afterMs: 9000 } as never) },
  ])
    expect(() => expandCapsule(unfit, taken)).toThrow('does not fit');
});
