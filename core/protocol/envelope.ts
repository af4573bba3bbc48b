import { bytes, type Codec, fixed, type Infer, uint, union, versioned } from './codec.ts';
import { hash32 } from './hash.ts';

/** What sealing adds to a plaintext. */
export const TAG_BYTES = 16;
export const MAX_PAYLOAD_BYTES = 128 * 1024 * 1024;
/** Larger payloads are blobs, which keeps journals small. */
export const MAX_INLINE_PAYLOAD_BYTES = 4 * 1024;
/** Streams have cores of their own, so their chunks stay inline for longer. */
export const MAX_INLINE_CHUNK_BYTES = 1024 * 1024;

export const nonce = fixed(24);

const keyId = union('kind of key', {
  epoch: { epoch: uint },
  subject: { subject: hash32 },
});
export type KeyId = Infer<typeof keyId>;

/** A value sealed with XChaCha20-Poly1305: the ciphertext itself, or the blob that holds it. */
export type Envelope = { keyId: KeyId; nonce: Uint8Array } & (
  { type: 'inline'; ciphertext: Uint8Array } | { type: 'blob'; infohash: Uint8Array; size: number }
);

export function envelope(maxInlineBytes: number): Codec<Envelope> {
  return union('kind of envelope', {
    inline: { keyId, nonce, ciphertext: bytes(maxInlineBytes + TAG_BYTES) },
    blob: { keyId, nonce, infohash: hash32, size: uint },
  });
}

export const payload = envelope(MAX_INLINE_PAYLOAD_BYTES);

/** One block of a stream's core. */
export const streamChunk = versioned('stream chunk', 1, envelope(MAX_INLINE_CHUNK_BYTES));
