// A principal's signed request that a run should stop (§10.3).
import { sameBytes } from '../bytes.ts';
import type { Charter } from '../charter.ts';
import { type Infer, optional, struct } from '../codec.ts';
import type { Signatory } from '../consent.ts';
import { hash32 } from '../hash.ts';
import { type Refusal, refuse } from '../refusal.ts';
import { publicKey, signature, statement } from '../signature.ts';
import { remark, runRef } from './remark.ts';

export const CANCELLATION = statement('cancellation', struct({ run: runRef, remark: optional(hash32) }));

export const cancellationFields = { run: runRef, remark: optional(remark), signer: publicKey, signature };
export const cancellation = struct(cancellationFields);
export type Cancellation = Infer<typeof cancellation>;

const isSignedCancellation = ({ run, remark: said, signer, signature: signed }: Cancellation): boolean =>
  CANCELLATION.isSigned({ run, remark: said?.digest ?? null }, signer, signed);

/** The starter's executors may always cancel, and so may the keys that the manifest names. */
export function refusalToCancel(
  asked: Cancellation,
  { party, policy }: Charter,
  members: Signatory[],
): { refused: Refusal } | undefined {
  const isSigner = (key: Uint8Array): boolean => sameBytes(key, asked.signer);
  const isStarter = members.some(
    (each) => each.role === 'executor' && each.party === party && isSigner(each.key),
  );
  if (!isStarter && !policy.cancellers.some(isSigner))
    return refuse(
      'NOT_AUTHORIZED',
      `Only an executor of ${party}, or a key that the run names, may cancel it.`,
    );
  return isSignedCancellation(asked)
    ? undefined
    : refuse('SIGNATURE_INVALID', 'The cancellation was not signed for this run.');
}
