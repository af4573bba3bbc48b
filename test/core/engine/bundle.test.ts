import { expect, test } from 'vitest';
import {
  MAX_BUNDLE_BYTES,
  openBundle,
  packBundle,
  sealBundle,
  unpackBundle,
} from '../../../core/engine/bundle.ts';
import { fromUtf8, toUtf8 } from '../../../core/protocol/bytes.ts';

const PARTS = {
  sdkVersion: '5.1.0',
  workflows: ['workflow//./a//b'],
  escapes: [],
  engine: toUtf8('engine'),
  orchestrator: toUtf8('orchestrator'),
  steps: toUtf8('a secret in a step'),
};
const coded = (code: string) => expect.objectContaining({ code });

test('the same code seals to the same bytes, which only its key opens', () => {
  const { key, sealed } = sealBundle(packBundle(PARTS));
  const other = sealBundle(packBundle({ ...PARTS, steps: toUtf8('another') }));
  expect(sealBundle(packBundle(PARTS)).sealed).toEqual(sealed);
  expect(Buffer.from(sealed).includes('secret')).toBe(false);
  expect(fromUtf8(openBundle(sealed, key).steps)).toBe('a secret in a step');
  expect(() => openBundle(sealed, other.key)).toThrow(coded('DECRYPTION_FAILED'));
});

test('a bundle that is cut short anywhere is refused', () => {
  const packed = packBundle(PARTS);
  for (let length = 0; length < packed.length; length++)
    expect(() => unpackBundle(packed.subarray(0, length))).toThrow(coded('BUNDLE_INVALID'));
});

test('a bundle of a later format is refused by name', () => {
  expect(() => unpackBundle(Uint8Array.of(2, ...packBundle(PARTS).subarray(1)))).toThrow(
    coded('FORMAT_UNSUPPORTED'),
  );
});

test('a bundle over the limit is refused', () => {
  expect(() => packBundle({ ...PARTS, steps: new Uint8Array(MAX_BUNDLE_BYTES) })).toThrow(
    coded('LIMIT_EXCEEDED'),
  );
});
