import { expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { hashManifest, manifest, verifyHeader, verifyManifest } from '../../../core/protocol/manifest.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { isSigned, sign } from '../../../core/protocol/signature.ts';
import { coded } from './coded.ts';
import { EXECUTOR, filled, manifestOf } from './samples.ts';

it('verifies as signed, and not with any one byte changed', () => {
  const bytes = encode(manifest, manifestOf());
  expect(() => verifyManifest(decode(manifest, bytes))).not.toThrow();
  for (const [i, byte] of bytes.entries()) {
    expect(() => verifyManifest(decode(manifest, bytes.with(i, byte ^ 1)))).toThrow(ProtocolError);
  }
});

it('lets a party without the body check the header', () => {
  const { header, signature } = manifestOf();
  expect(() => verifyHeader({ header, signature })).not.toThrow();
  expect(() => verifyHeader({ header: { ...header, runId: 'other' }, signature })).toThrow(
    coded('SIGNATURE_INVALID'),
  );
});

it('refuses the body of another manifest', () => {
  const { body } = manifestOf({}, { workflow: 'refund' });
  expect(() => verifyManifest({ ...manifestOf(), body })).toThrow(coded('MANIFEST_INVALID'));
});

it('refuses another contract by name', () => {
  expect(() => verifyManifest(manifestOf({}, { contract: 'freehold/2' }))).toThrow(
    coded('FORMAT_UNSUPPORTED', '"freehold/2"'),
  );
});

it('has another name under another salt', () => {
  const salted = manifestOf({}, { salt: filled(0, 16) });
  expect(toHex(hashManifest(salted.header))).not.toBe(toHex(hashManifest(manifestOf().header)));
});

it('accepts a signature only in the domain that it was made for', () => {
  const by = { signer: EXECUTOR.publicKey, signature: sign('manifest signature', filled(1), EXECUTOR) };
  expect([isSigned('manifest signature', filled(1), by), isSigned('manifest', filled(1), by)]).toEqual([
    true,
    false,
  ]);
});
