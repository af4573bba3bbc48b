import bencode from 'bencode';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bencodeExtent } from '../../../../core/blobs/wire/bencode-extent.ts';

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.integer(),
    fc.uint8Array(),
    fc.array(tie('value')),
    fc.dictionary(fc.stringMatching(/^[a-z]{0,5}$/), tie('value'), { noNullPrototype: true }),
  ),
}));

test('finds the end of any value, and of no part of one', () => {
  fc.assert(
    fc.property(value, fc.uint8Array(), fc.nat(), (item, after, cut) => {
      const encoded = bencode.encode([item]);
      expect(bencodeExtent(Buffer.concat([encoded, after]))).toBe(encoded.length);
      expect(bencodeExtent(encoded.subarray(0, cut % encoded.length))).toBeUndefined();
    }),
    { seed: 9 },
  );
});

test.each([
  'e',
  '-1:',
  'd1:ae',
  'di1ei1ee',
  'dlei1ee',
  'i1.5e',
  '9:short',
  `${'l'.repeat(17)}${'e'.repeat(17)}`,
])('refuses %s', (text) => {
  expect(bencodeExtent(Buffer.from(text))).toBeUndefined();
});
