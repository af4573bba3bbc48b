import { REMARK_SALT_BYTES, type Remark } from '../protocol/acts/remark.ts';
import { fromUtf8, joinBytes, sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { digest } from '../protocol/hash.ts';
import type { Sealer } from './sealer.ts';

/** What a signer hands to an executor, and whose digest it signs. The salt keeps a witness from guessing the text. */
export const remarkOf = (salt: Uint8Array, text: string): Uint8Array => joinBytes(salt, toUtf8(text));

export const digestOfRemark = (salted: Uint8Array): Uint8Array => digest('remark', salted);

export async function sealRemark(salted: Uint8Array, sealer: Sealer): Promise<Remark> {
  return { digest: digestOfRemark(salted), sealed: await sealer.seal(salted) };
}

/** Undefined too if the executor that passed it on sealed something else. That must not stop the run. */
export async function openRemark(
  remark: Remark | null,
  sealer: Pick<Sealer, 'open'>,
): Promise<string | undefined> {
  const salted =
    remark?.sealed.type === 'inline' && (await sealer.open(remark.sealed).catch(() => undefined));
  const isSigned = salted && sameBytes(digestOfRemark(salted), remark.digest);
  return isSigned ? fromUtf8(salted.subarray(REMARK_SALT_BYTES)) : undefined;
}
