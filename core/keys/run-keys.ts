import { toUtf8 } from '../protocol/bytes.ts';
import { encode, fixed, type Infer, list, optional, struct, uint, versioned } from '../protocol/codec.ts';
import { digest } from '../protocol/hash.ts';
import { type KeyPair, keyPairFromSeed } from '../protocol/signature.ts';
import { KEY_BYTES, randomBytes } from './cipher.ts';

const MAX_EPOCHS = 65_536;
const key = fixed(KEY_BYTES);

/**
 * Three rings, drawn independently so that each can be shared or destroyed alone. `structure` opens the
 * blocks, `payloads` opens the envelopes inside them, and `writer` extends the epoch's cores. Every executor
 * of the `generation` in which they were drawn may know the first two.
 */
const epochKeys = struct({
  structure: key,
  payloads: optional(key),
  writer: optional(key),
  generation: uint,
});
export type EpochKeys = Infer<typeof epochKeys>;

/** By epoch. */
export const runKeys = versioned('set of run keys', 1, list(epochKeys, MAX_EPOCHS));
export type RunKeys = Infer<typeof runKeys>;

export function newEpochKeys(generation = 0): EpochKeys & { payloads: Uint8Array; writer: Uint8Array } {
  return {
    generation,
    structure: randomBytes(KEY_BYTES),
    payloads: randomBytes(KEY_BYTES),
    writer: randomBytes(KEY_BYTES),
  };
}

export function journalSigner(writer: Uint8Array): KeyPair {
  return keyPairFromSeed(digest('core seed', writer, toUtf8('journal')));
}

export function streamSigner(writer: Uint8Array, name: string): KeyPair {
  return keyPairFromSeed(digest('core seed', writer, toUtf8(`stream ${name}`)));
}

/** Whoever can sign with these has the keys of every epoch. */
export function probeKeysOf(keys: RunKeys): KeyPair {
  const shared = keys.map((each) => ({ ...each, writer: null }));
  return keyPairFromSeed(digest('readiness key', encode(runKeys, shared)));
}
