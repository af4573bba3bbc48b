// A step that its owner runs for a leader which may not (§9.10). The owner's executors claim each attempt, so that
// one of them runs it, and whichever follows knows that it may have fired.
import { sameBytes, toUtf8 } from '../bytes.ts';
import { encode, type Infer, oneOf, optional, type Shape, struct, uint } from '../codec.ts';
import { type Envelope, payload } from '../envelope.ts';
import { digest, hash32 } from '../hash.ts';
import { correlationId } from '../intent.ts';
import { type Refusal, refuse } from '../refusal.ts';
import { type Member, partyName } from '../roster.ts';
import { type Endorsement, publicKey, signature, statement } from '../signature.ts';
import { type RunRef, runRef } from './remark.ts';

/** `call` is the hash of the step's name and sealed arguments. */
export const errand = struct({ run: runRef, stepId: correlationId, owner: partyName, call: hash32 });
export type Errand = Infer<typeof errand>;

export const hashErrand = (of: Errand): Uint8Array => digest('errand', encode(errand, of));

export function errandOf(
  run: RunRef,
  owner: string,
  { id, name, input }: { id: string; name: string; input: Envelope | null },
): Errand {
  const sealed = digest('matter', encode(optional(payload), input));
  return { run, stepId: id, owner, call: digest('errand call', sealed, toUtf8(name)) };
}

/** `failures` counts the earlier attempts that are known to have thrown. Any other may have taken effect. */
const claimFields = { attempt: uint, failures: uint };
export const CLAIM = statement('errand claim', struct({ errand: hash32, ...claimFields }));
export const errandClaim = struct({ ...claimFields, signer: publicKey, signature });
export type ErrandClaim = Infer<typeof errandClaim>;

const resultFields = { status: oneOf('status of a step', ['completed', 'failed']), value: optional(payload) };
export const RESULT = statement('errand result', struct({ errand: hash32, ...resultFields }));
export const errandResult = struct({ ...resultFields, signer: publicKey, signature });
export type ErrandResult = Infer<typeof errandResult>;

export const progressFields = { errand, claim: optional(errandClaim), result: optional(errandResult) };
export type Progress = Shape<typeof progressFields>;
type Advanced = { progress: Progress } | { refused: Refusal };
type Members = Pick<Member, 'key' | 'role' | 'party'>[];

const isOwners = ({ owner }: Errand, { signer }: Endorsement, members: Members): boolean =>
  members.some(({ key, role, party }) => role === 'executor' && party === owner && sameBytes(key, signer));

export const isOwnersResult = (of: Errand, result: ErrandResult, members: Members): boolean =>
  isOwners(of, result, members) &&
  RESULT.isSigned({ ...result, errand: hashErrand(of) }, result.signer, result.signature);

const notOwners = ({ owner }: Errand): Advanced =>
  refuse('NOT_AUTHORIZED', `It is not signed for this step by an executor of ${owner}.`);

/** Each attempt goes to the first that claims it. */
export function claimErrand(before: Progress, claim: ErrandClaim, members: Members): Advanced {
  const { errand: of, claim: last } = before;
  const isSigned = CLAIM.isSigned({ ...claim, errand: hashErrand(of) }, claim.signer, claim.signature);
  if (!isSigned || !isOwners(of, claim, members)) return notOwners(of);
  if (!before.result && last && sameBytes(last.signature, claim.signature)) return { progress: before };
  if (before.result || (last && claim.attempt !== last.attempt + 1))
    return refuse('CONFLICT', 'Another executor has that attempt, or the step has ended.');
  return { progress: { errand: of, claim, result: null } };
}

/** Only the holder of the latest claim ends the step, as only the latest epoch's leader does. */
export function finishErrand(before: Progress, result: ErrandResult, members: Members): Advanced {
  const { errand: of, claim } = before;
  if (!isOwnersResult(of, result, members)) return notOwners(of);
  if (before.result && sameBytes(before.result.signature, result.signature)) return { progress: before };
  if (before.result || !claim || !sameBytes(claim.signer, result.signer))
    return refuse('CONFLICT', 'Another executor has claimed the step since, or it has ended.');
  return { progress: { errand: of, claim, result } };
}
