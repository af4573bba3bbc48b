import type { Chance } from '../sim/chance.ts';

/** Lengths and counts at their edges in compact-encoding and CBOR, and what text formats trip over. */
const TOKENS = [
  ...[
    '00',
    'ff',
    'fdffff',
    'feffffffff',
    'ffffffffffffff1f00',
    '9affffffff',
    '5b7fffffffffffffff',
    'd81c',
    'eda080',
  ].map((hex) => Buffer.from(hex, 'hex')),
  ...[
    '-1',
    '1e999',
    '9007199254740993',
    'null',
    '[]',
    '{}',
    '""',
    '"',
    '\\',
    '\n',
    '%',
    '[[',
    '__proto__',
    '../',
  ].map((text) => Buffer.from(text)),
];
const MAX_FLOOD_BYTES = 60_000;

function change(bytes: Buffer, chance: Chance, others: Uint8Array[]): Uint8Array[] {
  const at = chance.between(0, bytes.length);
  const end = at + chance.pick([1, 1, 2, 4, 32, 500]);
  const [before, span, after] = [bytes.subarray(0, at), bytes.subarray(at, end), bytes.subarray(end)];
  const other = chance.pick(others);
  const from = chance.between(0, other.length);
  return chance.pick([
    () => [before, span.map((byte) => byte ^ (1 << chance.between(0, 7))), after],
    () => [before, Uint8Array.of(span[0]! + chance.pick([1, -1])), bytes.subarray(at + 1)],
    () => [before, chance.bytes(span.length), after],
    () => [before, chance.pick(TOKENS), after],
    () => [before, chance.pick(TOKENS), span, after],
    () => [before, after],
    () => [before],
    () => [before, other.subarray(from, from + end - at), after],
    // One stretch again and again, which finds deep recursion and what takes the square of its length.
    () => [
      before,
      span.length > 0 ? Buffer.alloc(chance.pick([2 * span.length, MAX_FLOOD_BYTES]), span) : span,
      after,
    ],
  ])();
}

/** One of the samples, with up to three changes. */
export function mutate(samples: Uint8Array[], chance: Chance) {
  let bytes = Buffer.from(chance.pick(samples));
  for (let left = chance.pick([1, 1, 2, 3]); left > 0; left--)
    bytes = Buffer.concat(change(bytes, chance, samples));
  return bytes;
}
