// The readiness challenge (§8.3). Witnesses are blind, so they cannot ask for a digest of plaintext. They ask for one of
// ciphertext that they choose, under a key that follows from the run's keys, and both together are the plaintext.
import { fixed, type Infer, struct, uint } from './codec.ts';
import { succession } from './epoch.ts';
import { digest, hash32 } from './hash.ts';
import { signedHead } from './head.ts';
import { statement } from './signature.ts';

export const MAX_BLOCKS_ASKED = 8;
export const QUESTION_NONCE_BYTES = 16;

export const question = struct({
  nonce: fixed(QUESTION_NONCE_BYTES),
  head: signedHead,
  start: uint,
  end: uint,
});
export type Question = Infer<typeof question>;

/** Signed with the keyring's `probe` key. */
export const ANSWER = statement('readiness answer', struct({ succession, digest: hash32 }));

/** Signed by a witness whose question this succession's executor has answered. */
export const EXAMINED = statement('examined', succession);

export async function digestOf(
  { nonce }: Question,
  blocks: AsyncIterable<{ raw: Uint8Array }>,
): Promise<Uint8Array> {
  let chained = digest('readiness range', nonce);
  for await (const { raw } of blocks) chained = digest('readiness range', chained, raw);
  return chained;
}
