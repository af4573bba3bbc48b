import { describe, expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import type { SignedHead } from '../../../core/protocol/head.ts';
import { ackThreshold, finalityQuorum, witnessSetOf } from '../../../core/protocol/roster.ts';
import { type Departure, keepsAllCertified, obeysSealRule } from '../../../core/protocol/seal-rule.ts';
import { departureOf } from '../../../core/protocol/tree.ts';
import { cutOf, EPOCH, headAt, historiesUpTo, relate, RIVAL, STREAM, THREE } from './circle.ts';

const HISTORIES = historiesUpTo(3);
const BY_HASH = new Map(HISTORIES.map((history) => [toHex(cutOf(history).treeHash), history]));

const departure: Departure = (_, other, chosen) =>
  departureOf(
    other,
    chosen,
    relate(BY_HASH.get(toHex(other.treeHash))!, BY_HASH.get(toHex(chosen.treeHash))!),
  );

/** Witnesses are interchangeable, so each multiset of heads is enough. */
function* multisets(items: string[], size: number): Generator<string[]> {
  if (size === 0) return yield [];
  for (const [i, item] of items.entries())
    for (const rest of multisets(items.slice(i), size - 1)) yield [item, ...rest];
}

describe.each([
  [1, 3],
  [2, 3],
  [3, 3],
  [4, 2],
  [5, 2],
  [7, 2],
])('with %i witnesses and every history of up to %i blocks', (witnesses, depth) => {
  const histories = historiesUpTo(depth);
  const electorate = { witnesses, threshold: ackThreshold(witnesses, 0) };
  const departures = new Map(
    histories.flatMap((other) =>
      histories.map((chosen) => [
        `${other} ${chosen}`,
        departure(EPOCH.coreKey, cutOf(other), cutOf(chosen)),
      ]),
    ),
  );
  const allows = (seals: string[], chosen: string) =>
    keepsAllCertified(
      seals.map((seal) => departures.get(`${seal} ${chosen}`)!),
      electorate,
    );
  const quorums = Array.from({ length: witnesses + 1 }, (_, size) => size)
    .filter((size) => size >= finalityQuorum(witnesses))
    .flatMap((size) => [...multisets(histories, size)]);

  it('allows exactly the choices that lose nothing, whatever the silent witnesses have signed', () => {
    const wrong = quorums.flatMap((seals) => {
      const outcomes = [...multisets(histories, witnesses - seals.length)].map((silent) => [
        ...seals,
        ...silent,
      ]);
      const isCertified = (prefix: string) => (heads: string[]) =>
        heads.filter((head) => head.startsWith(prefix)).length >= electorate.threshold;
      const atStake = histories.filter((prefix) => outcomes.some(isCertified(prefix)));
      const isSafe = (chosen: string) => atStake.every((prefix) => chosen.startsWith(prefix));
      return histories
        .filter((chosen) => allows(seals, chosen) !== isSafe(chosen))
        .map((chosen) => ({ seals, chosen }));
    });
    expect(wrong).toEqual([]);
  });

  it('allows a sealed head once all have sealed, or a quorum has and the writer never forked', () => {
    const isOneHistory = (seals: string[]) =>
      seals.some((longest) => seals.every((seal) => longest.startsWith(seal)));
    const decidable = quorums.filter((seals) => seals.length === witnesses || isOneHistory(seals));
    expect(decidable.filter((seals) => !seals.some((chosen) => allows(seals, chosen)))).toEqual([]);
  });
});

describe('over a whole epoch', () => {
  const sealOf = (heads: SignedHead[], epoch = EPOCH) => ({ epoch, witnessSet: witnessSetOf(THREE), heads });
  const obeys = (heads: SignedHead[], ...seals: ReturnType<typeof sealOf>[]) =>
    obeysSealRule({ closes: EPOCH, heads }, seals, { witnesses: 3, threshold: 2 }, departure);
  const [journal, stream] = [headAt('ab'), headAt('ba', STREAM)];
  const rivalEpoch = tenureOf(RIVAL.header, null).id;

  it('protects a stream as it does the journal', () => {
    const seals = [sealOf([journal, stream]), sealOf([journal])];
    expect(obeys([journal, stream], ...seals)).toBe(true);
    expect(obeys([journal, headAt('b', STREAM)], ...seals)).toBe(false);
    expect(obeys([journal], ...seals)).toBe(false);
  });

  it('lets go of a stream that too few can have acknowledged', () => {
    expect(obeys([journal], sealOf([journal, stream]), sealOf([journal]), sealOf([journal]))).toBe(true);
  });

  it('protects a rival header until enough seals rule it out', () => {
    const seals = [sealOf([journal]), sealOf([headAt('b')], rivalEpoch)];
    expect(obeys([journal], ...seals)).toBe(false);
    expect(obeys([journal], ...seals, sealOf([]))).toBe(true);
  });

  it('does not count a witness that is bound to a rival header and acknowledged nothing', () => {
    expect(obeys([journal], sealOf([journal]), sealOf([], rivalEpoch))).toBe(true);
  });
});
