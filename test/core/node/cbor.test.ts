import { decode as decodeUnchecked } from 'cbor-x';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { decodeCbor, encodeCbor } from '../../../core/node/cbor.ts';
import { SEED } from '../protocol/arbitraries.ts';

const roundTrip = (value: unknown) => decodeCbor(Buffer.from(encodeCbor(value)));

it('carries what the World sends, and does not mistake content for tags', () => {
  const value = {
    at: new Date(1_700_000_000_123),
    bytes: Uint8Array.of(0xd8, 0x33),
    text: '\u0633'.repeat(200),
    numbers: [0, -1, 0.1, 0xd833, 2 ** 53 - 1],
    absent: undefined,
    set: new Set([1]),
    map: new Map([[1, null]]),
    error: new Error('x'),
  };
  expect(roundTrip(value)).toEqual(value);
});

it('refuses packed values, with which a few bytes double an array again and again', () => {
  const bomb = Buffer.from(`d833848181008280e080${'d8338481d8e1d8e1808280e080'.repeat(16)}e0`, 'hex');
  expect(decodeUnchecked(bomb).length).toBe(2 ** 16);
  expect(decodeCbor(bomb)).toBeUndefined();
});

it.each([
  ['a value that contains itself', 'd81c81d81d00'],
  ['a typed array given as a length', 'd8401a01000000'],
  ['a typed array of a typed array', 'd840d8404101'],
  ['a big number, which takes quadratic time', 'c24101'],
  ['an array longer than the message', '9a06000000'],
  ['bytes longer than the message', '5bffffffffffffffff'],
  ['nesting deeper than the stack', `${'81'.repeat(100_000)}00`],
  ['two items', '0000'],
])('refuses %s', (_what, hex) => {
  expect(decodeCbor(Buffer.from(hex, 'hex'))).toBeUndefined();
});

it('throws on no input, and is not changed by it', () => {
  fc.assert(
    fc.property(fc.uint8Array(), fc.constantFrom('', 'd90103', 'd81b', 'd840'), (noise, tag) => {
      decodeCbor(Buffer.concat([Buffer.from(tag, 'hex'), noise]));
      expect(roundTrip({ a: [1] })).toEqual({ a: [1] });
    }),
    { seed: SEED, numRuns: 500 },
  );
});
