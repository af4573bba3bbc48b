import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { runKeys } from '../../../core/keys/run-keys.ts';
import { joinBytes, toHex } from '../../../core/protocol/bytes.ts';
import { type Codec, decode, encode } from '../../../core/protocol/codec.ts';
import { commit, entry, envelopesOf } from '../../../core/protocol/entry.ts';
import { payload, streamChunk } from '../../../core/protocol/envelope.ts';
import { exportRecord } from '../../../core/protocol/export-file.ts';
import { manifest } from '../../../core/protocol/manifest.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { transcriptState } from '../../../core/protocol/transcript.ts';
import * as any from './arbitraries.ts';
import { coded } from './coded.ts';
import { plain } from './samples.ts';

type Record = [name: string, codec: Codec<any>, values: fc.Arbitrary<unknown>];

const RECORDS: Record[] = [
  ...any.ENTRY_TYPES.map((type): Record => [type, entry, any.entryOf(type)]),
  ['commit', commit, any.commit],
  ['transcript state', transcriptState, any.transcriptState],
  ['manifest', manifest, any.manifest],
  ['payload', payload, any.envelope],
  ['stream chunk', streamChunk, any.envelope],
  ['export record', exportRecord, any.exportRecord],
  ['run keys', runKeys, any.runKeys],
];
const runs = { seed: any.SEED, numRuns: 30 };

const splice = fc.record({ at: fc.nat(), remove: fc.nat(2), insert: fc.uint8Array({ maxLength: 3 }) });

function expectCanonicalOrRefused(codec: Codec<unknown>, bytes: Uint8Array) {
  let value;
  try {
    value = decode(codec, bytes);
  } catch (error) {
    return expect(error).toBeInstanceOf(ProtocolError);
  }
  expect(toHex(encode(codec, value))).toBe(toHex(bytes));
}

describe.each(RECORDS)('%s', (_name, codec, values) => {
  const encodings = values.map((value) => encode(codec, value));

  it('round-trips', () => {
    const roundTrips = (value: unknown) =>
      void expect(plain(decode(codec, encode(codec, value)))).toEqual(plain(value));
    fc.assert(fc.property(values, roundTrips), runs);
  });

  it('is refused when cut short or extended', () => {
    fc.assert(
      fc.property(encodings, fc.nat(), fc.uint8Array({ minLength: 1 }), (bytes, at, extra) => {
        expect(() => decode(codec, bytes.subarray(0, at % bytes.length))).toThrow(coded('ENCODING_INVALID'));
        expect(() => decode(codec, joinBytes(bytes, extra))).toThrow(coded('ENCODING_INVALID'));
      }),
      runs,
    );
  });

  it('takes mutated or random bytes only if they are canonical, and throws only a ProtocolError', () => {
    const splices = fc.array(splice, { minLength: 5, maxLength: 5 });
    fc.assert(
      fc.property(
        encodings,
        splices,
        fc.uint8Array({ maxLength: 80, size: 'max' }),
        (bytes, edits, noise) => {
          expectCanonicalOrRefused(codec, noise);
          for (const { at, remove, insert } of edits) {
            const i = at % bytes.length;
            expectCanonicalOrRefused(
              codec,
              joinBytes(bytes.subarray(0, i), insert, bytes.subarray(i + remove)),
            );
            expectCanonicalOrRefused(codec, bytes.with(i, insert[0] ?? 0xfd));
          }
        },
      ),
      runs,
    );
  });
});

it('generates every entry type that the codec knows', () => {
  const next = joinBytes(new Uint8Array(12), Uint8Array.of(any.ENTRY_TYPES.length));
  expect(() => decode(entry, next)).toThrow(coded('VARIANT_UNKNOWN', 'entry type'));
});

it('finds every envelope of an entry, but for those in its act', () => {
  const within = (value: any): unknown[] => {
    if (value === null || typeof value !== 'object' || value instanceof Uint8Array) return [];
    if ('witnessSet' in value) return [];
    return 'nonce' in value ? [value] : Object.values(value).flatMap(within);
  };
  const operations = fc.oneof(...any.ENTRY_TYPES.map(any.operationOf));
  fc.assert(
    fc.property(operations, (op) => void expect(envelopesOf(op)).toEqual(within(op))),
    { ...runs, numRuns: 300 },
  );
});
