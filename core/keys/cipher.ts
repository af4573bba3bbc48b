import sodium from 'sodium-native';
import { FreeholdError } from '../node/errors.ts';
import { TAG_BYTES } from '../protocol/envelope.ts';

export const KEY_BYTES = 32;
export const NONCE_BYTES = 24;

export function randomBytes(count: number): Uint8Array {
  const bytes = new Uint8Array(count);
  sodium.randombytes_buf(bytes);
  return bytes;
}

export interface Cipher {
  key: Uint8Array;
  nonce: Uint8Array;
  /** Authenticated but not stored, so that a ciphertext opens only in the place it was sealed for. */
  context: Uint8Array;
}

/** XChaCha20-Poly1305, whose nonces are long enough to be drawn at random. */
export function encrypt(plaintext: Uint8Array, { key, nonce, context }: Cipher): Uint8Array {
  const ciphertext = new Uint8Array(plaintext.length + TAG_BYTES);
  sodium.crypto_aead_xchacha20poly1305_ietf_encrypt(ciphertext, plaintext, context, null, nonce, key);
  return ciphertext;
}

export function decrypt(ciphertext: Uint8Array, { key, nonce, context }: Cipher): Uint8Array {
  try {
    const plaintext = new Uint8Array(ciphertext.length - TAG_BYTES);
    sodium.crypto_aead_xchacha20poly1305_ietf_decrypt(plaintext, null, ciphertext, context, nonce, key);
    return plaintext;
  } catch {
    throw new FreeholdError(
      'DECRYPTION_FAILED',
      'Sealed data does not open: it is damaged, or the key is not its own.',
    );
  }
}

/** Encrypts under a fresh nonce, which leads the result. */
export function box(plaintext: Uint8Array, key: Uint8Array, context: Uint8Array): Uint8Array {
  const boxed = Buffer.allocUnsafe(NONCE_BYTES + plaintext.length + TAG_BYTES);
  const [nonce, ciphertext] = [boxed.subarray(0, NONCE_BYTES), boxed.subarray(NONCE_BYTES)];
  sodium.randombytes_buf(nonce);
  sodium.crypto_aead_xchacha20poly1305_ietf_encrypt(ciphertext, plaintext, context, null, nonce, key);
  return boxed;
}

export function unbox(boxed: Uint8Array, key: Uint8Array, context: Uint8Array): Uint8Array {
  return decrypt(boxed.subarray(NONCE_BYTES), { key, nonce: boxed.subarray(0, NONCE_BYTES), context });
}

const SEALED_BOX_BYTES = 48;

/** X25519. */
export interface BoxKeys {
  publicKey: Uint8Array;
  secretKey: Uint8Array;
}

export function sealBox(plaintext: Uint8Array, to: Uint8Array): Uint8Array {
  const sealed = new Uint8Array(plaintext.length + SEALED_BOX_BYTES);
  sodium.crypto_box_seal(sealed, plaintext, to);
  return sealed;
}

export function openSealedBox(sealed: Uint8Array, { publicKey, secretKey }: BoxKeys): Uint8Array | undefined {
  const plain = sealed.length > SEALED_BOX_BYTES && new Uint8Array(sealed.length - SEALED_BOX_BYTES);
  return plain && sodium.crypto_box_seal_open(plain, sealed, publicKey, secretKey) ? plain : undefined;
}
