// The calls of libsodium that checking needs, from the audited noble libraries. Nothing here can sign or seal.
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js';
import { xsalsa20 } from '@noble/ciphers/salsa.js';
import { ed25519 } from '@noble/curves/ed25519.js';
import { blake2b } from '@noble/hashes/blake2.js';

type Bytes = Uint8Array;

export const crypto_sign_BYTES = 64;
export const crypto_sign_PUBLICKEYBYTES = 32;
export const crypto_stream_KEYBYTES = 32;
export const crypto_stream_NONCEBYTES = 24;

export function crypto_generichash_batch(out: Bytes, parts: Bytes[]): void {
  const hasher = blake2b.create({ dkLen: out.length });
  for (const part of parts) hasher.update(part);
  out.set(hasher.digest());
}

export const crypto_generichash = (out: Bytes, message: Bytes): void =>
  crypto_generichash_batch(out, [message]);

/** Like libsodium, it refuses keys of small order and encodings that are not canonical. */
export const crypto_sign_verify_detached = (signature: Bytes, message: Bytes, publicKey: Bytes): boolean =>
  ed25519.verify(signature, message, publicKey, { zip215: false });

export function crypto_stream_xor(out: Bytes, message: Bytes, nonce: Bytes, key: Bytes): void {
  out.set(xsalsa20(key, nonce, message));
}

export default {
  crypto_aead_xchacha20poly1305_ietf_decrypt(
    out: Bytes,
    _secretNonce: null,
    ciphertext: Bytes,
    associated: Bytes,
    nonce: Bytes,
    key: Bytes,
  ): void {
    out.set(xchacha20poly1305(key, nonce, associated).decrypt(ciphertext));
  },
};
