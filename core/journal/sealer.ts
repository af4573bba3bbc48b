import type { BlobStore } from '../blobs/blob-store.ts';
import { decrypt, encrypt, NONCE_BYTES, randomBytes } from '../keys/cipher.ts';
import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { toUtf8 } from '../protocol/bytes.ts';
import {
  type Envelope,
  type KeyId,
  MAX_INLINE_PAYLOAD_BYTES,
  MAX_PAYLOAD_BYTES,
} from '../protocol/envelope.ts';

/** Opens an envelope's ciphertext, wherever that was kept. */
export function unseal(runId: string, keys: RunKeys, sealed: Envelope, ciphertext: Uint8Array): Uint8Array {
  return decrypt(ciphertext, {
    key: payloadKey(runId, keys, sealed.keyId),
    nonce: sealed.nonce,
    context: toUtf8(runId),
  });
}

function payloadKey(runId: string, keys: RunKeys, keyId: KeyId): Uint8Array {
  const key = keyId.type === 'epoch' ? keys[keyId.epoch]?.payloads : undefined;
  if (key === null)
    throw new FreeholdError('RUN_EXPIRED', `The key to the payloads of ${runId} has been destroyed.`);
  if (!key)
    throw new FreeholdError(
      'KEY_UNAVAILABLE',
      `A payload of ${runId} is sealed under a key that is not here.`,
    );
  return key;
}

/** Seals and opens the payloads of one run. */
export class Sealer {
  readonly #runId: string;
  readonly #keys: RunKeys;
  readonly #blobs: Pick<BlobStore, 'get' | 'put'>;

  constructor(runId: string, keys: RunKeys, blobs: Pick<BlobStore, 'get' | 'put'>) {
    this.#runId = runId;
    this.#keys = keys;
    this.#blobs = blobs;
  }

  get isErased(): boolean {
    return this.#keys[0]?.payloads === null;
  }

  /** Keys the hashes of plain values. It outlives rotation, so that every epoch's intents can be compared. */
  get runSecret(): Uint8Array {
    return payloadKey(this.#runId, this.#keys, { type: 'epoch', epoch: 0 });
  }

  /** A large value is on disk by the time this resolves, so an entry never names a blob that is missing. */
  async seal(plaintext: Uint8Array, maxInlineBytes = MAX_INLINE_PAYLOAD_BYTES): Promise<Envelope> {
    if (plaintext.length > MAX_PAYLOAD_BYTES) {
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `A payload of ${plaintext.length} bytes is over the limit of ${MAX_PAYLOAD_BYTES}.`,
      );
    }
    const keyId: KeyId = { type: 'epoch', epoch: this.#keys.length - 1 };
    const nonce = randomBytes(NONCE_BYTES);
    const key = payloadKey(this.#runId, this.#keys, keyId);
    const ciphertext = encrypt(plaintext, { key, nonce, context: toUtf8(this.#runId) });
    if (plaintext.length <= maxInlineBytes) return { type: 'inline', keyId, nonce, ciphertext };
    return {
      type: 'blob',
      keyId,
      nonce,
      infohash: await this.#blobs.put(ciphertext),
      size: ciphertext.length,
    };
  }

  async sealOptional(plaintext: Uint8Array | undefined): Promise<Envelope | null> {
    return plaintext && !this.isErased ? this.seal(plaintext) : null;
  }

  async open(sealed: Envelope): Promise<Uint8Array> {
    const ciphertext = sealed.type === 'inline' ? sealed.ciphertext : await this.#blobs.get(sealed.infohash);
    return unseal(this.#runId, this.#keys, sealed, ciphertext);
  }

  /** An erased payload reads as an absent one. */
  async openOptional(sealed: Envelope | null | undefined): Promise<Uint8Array | undefined> {
    return sealed && !this.isErased ? this.open(sealed) : undefined;
  }
}
