import { expect, it } from 'vitest';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import * as c from '../../../core/protocol/codec.ts';
import { coded } from './coded.ts';

const names = c.set(c.text(8), 4, (name) => name);
const shape = c.union('shape', { dot: {}, line: { length: c.uint } });

it.each<[string, c.Codec<any>, string]>([
  ['a varint padded to three bytes', c.uint, 'fd0100'],
  ['a varint padded to five bytes', c.uint, 'feffff0000'],
  ['a varint padded to nine bytes', c.uint, 'ffffffffff00000000'],
  ['a padded length', c.text(8), 'fd010061'],
  ['a number of 2^53', c.uint64, '0000000000002000'],
  ['trailing bytes', c.uint, '0100'],
  ['02 as a boolean', c.bool, '02'],
  ['02 as the mark of an optional value', c.optional(c.uint), '02'],
  ['invalid UTF-8', c.text(8), '01ff'],
  ['invalid UTF-8 as long as its replacement', c.text(8), '03f09f98'],
  ['overlong UTF-8', c.text(8), '02c080'],
  ['a surrogate in UTF-8', c.text(8), '03eda080'],
  ['text over its limit', c.text(1), '02c3a9'],
  ['bytes over their limit', c.bytes(1), '020000'],
  ['a count that the input cannot fill', c.list(c.uint, 2 ** 40), 'feffffffff'],
  ['a set out of order', names, '0201620161'],
  ['a set with a duplicate', names, '0201610161'],
])('refuses to decode %s', (_what, codec, hex) => {
  expect(() => c.decode(codec, fromHex(hex))).toThrow(coded('ENCODING_INVALID'));
});

it.each<[string, c.Codec<any>, unknown]>([
  ['1.5', c.uint, 1.5],
  ['-1', c.uint, -1],
  ['NaN', c.uint, NaN],
  ['2^53', c.uint, 2 ** 53],
  ['2^32 in four bytes', c.uint32, 2 ** 32],
  ['2^64 in eight bytes', c.uint64, 2 ** 64],
  ['1 as a boolean', c.bool, 1],
  ['a lone surrogate', c.text(8), '\ud800'],
  ['text that fits in characters but not in bytes', c.text(8), '€€€'],
  ['a fixed field of another size', c.fixed(2), new Uint8Array(3)],
  ['a list over its limit', c.list(c.uint, 1), [1, 2]],
  ['a set out of order', names, ['b', 'a']],
])('refuses to encode %s', (_what, codec, value) => {
  expect(() => c.encode(codec, value)).toThrow(coded('ENCODING_INVALID'));
});

it('sorts by UTF-8 bytes, not by UTF-16 units', () => {
  expect(c.sorted(['\u{1f600}', '\uff5e', 'aa', 'b', ''], (name) => name)).toEqual([
    '',
    'aa',
    'b',
    '\uff5e',
    '\u{1f600}',
  ]);
});

it('writes fields in their declared order, whatever the order of the value', () => {
  expect(toHex(c.encode(c.struct({ a: c.uint, b: c.uint }), { b: 2, a: 1 }))).toBe('0102');
});

it('names an unknown variant in both directions', () => {
  expect(() => c.decode(shape, fromHex('02'))).toThrow(coded('VARIANT_UNKNOWN', 'shape: 2'));
  expect(() => c.encode(shape, { type: 'ring' } as any)).toThrow(coded('VARIANT_UNKNOWN', 'shape: ring'));
});

it('refuses another format by name', () => {
  expect(() => c.decode(c.versioned('note', 1, c.uint), fromHex('0700'))).toThrow(
    coded('FORMAT_UNSUPPORTED', 'This note has format 7, and this release reads format 1.'),
  );
});

it('gives the same object for the same bytes of a remembered record, and for no others', () => {
  const record = c.struct({ name: c.text(64), count: c.uint });
  const codec = c.remembered(record);
  const name = 'n'.repeat(50);
  const [one, two] = [1, 2].map((count) => c.encode(record, { name, count })) as [Uint8Array, Uint8Array];
  const first = c.decode(codec, one);
  expect(c.decode(codec, Uint8Array.from(one))).toBe(first);
  expect(c.decode(c.list(codec, 2), Uint8Array.of(2, ...two, ...one))).toEqual([{ name, count: 2 }, first]);
  expect(toHex(c.encode(codec, first))).toBe(toHex(one));
  for (const wrong of [
    one.subarray(0, -1),
    Uint8Array.of(...one, 0),
    Uint8Array.of(...one.subarray(0, -1), 0xfd, 1, 0),
  ])
    expect(() => c.decode(codec, wrong)).toThrow(coded('ENCODING_INVALID'));
});
