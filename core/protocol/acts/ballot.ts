// A signed hook (§6): who may respond, what they sign, and when their responses decide it.
import { sameBytes } from '../bytes.ts';
import {
  bool,
  encode,
  fixed,
  type Infer,
  oneOf,
  optional,
  set,
  type Shape,
  sorted,
  struct,
  uint,
} from '../codec.ts';
import { type Envelope, payload } from '../envelope.ts';
import { digest, hash32 } from '../hash.ts';
import { correlationId } from '../intent.ts';
import { type Refusal, refuse } from '../refusal.ts';
import { authorityOf, isEndorsed, type Roster } from '../roster.ts';
import { type Endorsement, type KeyPair, publicKey, signature, statement } from '../signature.ts';
import { remark, type RunRef, runRef } from './remark.ts';

export const MAX_RESPONDENTS = 64;
export const RESPONSE_NONCE_BYTES = 16;

export const hookGrant = struct({
  respondents: set(publicKey, MAX_RESPONDENTS, (key) => key),
  quorum: uint,
  deadlineMs: optional(uint),
});
export type HookGrant = Infer<typeof hookGrant>;

/** `matter` is the hash of the hook's sealed metadata, which is what respondents are shown. */
export const ballot = struct({ run: runRef, hookId: correlationId, grant: hookGrant, matter: hash32 });
export type Ballot = Infer<typeof ballot>;

export const hashBallot = (of: Ballot): Uint8Array => digest('ballot', encode(ballot, of));

export const ballotOf = (
  run: RunRef,
  hookId: string,
  grant: HookGrant,
  metadata: Envelope | null,
): Ballot => ({
  run,
  hookId,
  grant,
  matter: digest('matter', encode(optional(payload), metadata)),
});

/** The nonce tells a response that is sent again from a second one. */
const responseFields = { approves: bool, nonce: fixed(RESPONSE_NONCE_BYTES) };
const RESPONSE = statement(
  'response',
  struct({ ballot: hash32, ...responseFields, remark: optional(hash32) }),
);

export const response = struct({ ...responseFields, remark: optional(remark), signer: publicKey, signature });
export type Response = Infer<typeof response>;

export function signResponse(
  to: Ballot,
  said: Pick<Response, 'approves' | 'nonce'> & { remark: Uint8Array | null },
  by: KeyPair,
): Uint8Array {
  return RESPONSE.sign({ ...said, ballot: hashBallot(to) }, by);
}

/** Signed by a respondent, over the time, to be shown what awaits it. */
export const INQUIRY = statement('inquiry', uint);

/** Signed by a witness whose own clock has passed the ballot's deadline. */
export const LAPSE = statement('lapse', hash32);

export const tallyFields = {
  ballot,
  responses: set(response, MAX_RESPONDENTS, ({ signer }) => signer),
  outcome: optional(oneOf('outcome of a ballot', ['granted', 'rejected', 'expired'])),
};
export type Tally = Shape<typeof tallyFields>;
type Counted = { tally: Tally } | { refused: Refusal };

export const emptyTally = (of: Ballot): Tally => ({ ballot: of, responses: [], outcome: null });

export const isSoundGrant = ({ respondents, quorum }: HookGrant): boolean =>
  quorum >= 1 && quorum <= respondents.length;

export const isPastDeadline = ({ grant: { deadlineMs } }: Ballot, wallMs: number): boolean =>
  deadlineMs !== null && wallMs >= deadlineMs;

const closed = ({ outcome }: Tally): { refused: Refusal } =>
  refuse(
    'APPROVAL_CLOSED',
    outcome === 'expired' ? 'Its deadline has passed.' : `It has been ${outcome} already.`,
  );

/** It is granted by a quorum of approvals, and rejected as soon as too few respondents are left for one. */
export function count(before: Tally, given: Response): Counted {
  const { respondents, quorum } = before.ballot.grant;
  const said = { ...given, ballot: hashBallot(before.ballot), remark: given.remark?.digest ?? null };
  if (!respondents.some((key) => sameBytes(key, given.signer)))
    return refuse('NOT_AUTHORIZED', 'This key is not one that the approval is granted to.');
  if (!RESPONSE.isSigned(said, given.signer, given.signature))
    return refuse('SIGNATURE_INVALID', 'The response was not signed for this approval.');
  const earlier = before.responses.find(({ signer }) => sameBytes(signer, given.signer));
  if (earlier && sameBytes(earlier.signature, given.signature)) return { tally: before };
  if (earlier)
    return refuse(
      'ALREADY_RESPONDED',
      `This key has ${earlier.approves ? 'approved' : 'rejected'} it already.`,
    );
  if (before.outcome) return closed(before);

  const responses = sorted([...before.responses, given], ({ signer }) => signer);
  const approvals = responses.filter(({ approves }) => approves).length;
  const isOutOfReach = approvals + respondents.length - responses.length < quorum;
  const outcome = approvals >= quorum ? 'granted' : isOutOfReach ? 'rejected' : null;
  return { tally: { ballot: before.ballot, responses, outcome } };
}

/** The reducer reads no clock. Whichever of a lapse and a last response is ordered first is the outcome everywhere. */
export function lapse(before: Tally, attestations: Endorsement[], roster: Roster): Counted {
  if (before.outcome) return { tally: before };
  if (!isEndorsed(LAPSE, hashBallot(before.ballot), attestations, authorityOf(roster)))
    return refuse('QUORUM_SHORT', 'Too few witnesses say that the deadline has passed.');
  return { tally: { ballot: before.ballot, responses: before.responses, outcome: 'expired' } };
}

/** Whether the respondents' own signatures bear the outcome out, so that not even all witnesses can invent a grant. */
export function isBorneOut({ ballot: of, responses, outcome }: Tally): boolean {
  let recount = emptyTally(of);
  for (const each of responses) {
    // In the order of their keys, which is not the order in which they came.
    const counted = count({ ...recount, outcome: null }, each);
    if ('refused' in counted) return false;
    recount = counted.tally;
  }
  return outcome === (recount.outcome ?? (of.grant.deadlineMs === null ? undefined : 'expired'));
}
