// What stands in for libsodium in the browser must agree with it, above all on what to refuse.
import fc from 'fast-check';
import native from 'sodium-native';
import { expect, it } from 'vitest';
import { encrypt } from '../../../core/keys/cipher.ts';
import { sign } from '../../../core/protocol/signature.ts';
import { digest } from '../../../core/protocol/hash.ts';
import aead, * as swapped from '../../../roles/indexer/dashboard/verify/swaps/sodium.ts';
import { LEADER } from '../../core/protocol/circle.ts';

const sodium: any = native;
const bytes = (length?: number) => fc.uint8Array({ minLength: length ?? 0, maxLength: length ?? 300 });

it('hashes and decrypts alike', () => {
  const property = fc.property(bytes(), bytes(24), bytes(32), (message, nonce, key) => {
    const [ours, theirs] = [swapped, sodium].map((library) => {
      const [hash, stream] = [new Uint8Array(32), message.slice()];
      library.crypto_generichash_batch(hash, [nonce, message]);
      library.crypto_stream_xor(stream, stream, nonce, key);
      return { hash, stream };
    });
    expect(ours).toEqual(theirs);
    const [sealed, opened] = [encrypt(message, { key, nonce, context: key }), new Uint8Array(message.length)];
    aead.crypto_aead_xchacha20poly1305_ietf_decrypt(opened, null, sealed, key, nonce, key);
    expect(opened).toEqual(message);
    expect(() =>
      aead.crypto_aead_xchacha20poly1305_ietf_decrypt(opened, null, sealed, nonce, nonce, key),
    ).toThrow();
  });
  fc.assert(property, { numRuns: 20 });
});

it('accepts and refuses the same signatures', () => {
  const message = digest('seal', Uint8Array.of(1));
  const good = new Uint8Array(sign('seal', Uint8Array.of(1), LEADER));
  const identity = Uint8Array.from({ length: 32 }, (_, at) => Number(at === 0));
  const cases: [Uint8Array, Uint8Array, boolean][] = [
    [good, LEADER.publicKey, true],
    [good.with(0, good[0]! ^ 1), LEADER.publicKey, false],
    [good.with(63, 0xff), LEADER.publicKey, false],
    [good, new Uint8Array(32).fill(0xff), false],
    // By the equation alone, this key has signed every message.
    [Uint8Array.of(...identity, ...new Uint8Array(32)), identity, false],
  ];
  for (const [signature, key, isValid] of cases)
    for (const library of [swapped, sodium])
      expect(library.crypto_sign_verify_detached(signature, message, key)).toBe(isValid);
});
