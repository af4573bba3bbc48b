// The grounds on which an epoch may be closed.
import { sameBytes } from './bytes.ts';
import { type Charter, isEligible } from './charter.ts';
import { type Infer, optional, set, struct, uint, union } from './codec.ts';
import { epochId, sameEpoch, type Succession, type Tenure } from './epoch.ts';
import { hash32 } from './hash.ts';
import { signedHead, verifyHead } from './head.ts';
import { MIN_WINDOW_MS } from './liveness.ts';
import { hashManifest, type Header, signedHeader, type SignedHeader, verifyHeader } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { circleOf, finalityQuorum, hasRole, keysOf, MAX_WITNESSES, type Roster } from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';
import { departureOf, relation } from './tree.ts';

/** Signed by an executor that gives an epoch up. */
export const HANDOFF = statement('handoff', epochId);

/** Covers every epoch that the executor opened in this term or before, or `only` one whose timer is overdue. */
export const challenge = struct({
  circle: hash32,
  executor: publicKey,
  term: uint,
  windowMs: uint,
  only: optional(epochId),
});
export type Challenge = Infer<typeof challenge>;

/** Signed by a witness that asked for the whole window, by its own timer, and heard nothing that excuses it. */
export const SILENCE = statement('timeout', challenge);

export const basis = union('basis', {
  handoff: { signature },
  /** Two heads of the journal, and the block at which they part. */
  fork: { heads: struct({ one: signedHead, other: signedHead }), proof: relation },
  timeout: {
    challenge,
    attestations: set(struct({ signer: publicKey, signature }), MAX_WITNESSES, ({ signer }) => signer),
  },
  /** Two headers for one run id, which is a fork before the first block. */
  rivals: { one: signedHeader, other: signedHeader },
  /** The executor has been removed from the circle, or amended out of the run. */
  dismissal: {},
});
export type Basis = Infer<typeof basis>;
type BasisOf<T extends Basis['type']> = Extract<Basis, { type: T }>;

export const kindOf = ({ type }: Basis): Succession['basis'] => (type === 'rivals' ? 'fork' : type);

export function isBasisFor(tenure: Tenure, charter: Charter, given: Basis, roster: Roster): boolean {
  try {
    switch (given.type) {
      case 'handoff':
        return HANDOFF.isSigned(tenure.id, tenure.executor, given.signature);
      case 'fork':
        return provesFork(tenure, given);
      case 'timeout':
        return coversTenure(given.challenge, tenure, charter) && isTimeoutCertificate(given, roster);
      case 'rivals':
        return provesRivalry(tenure, given, roster);
      case 'dismissal':
        return !isEligible(tenure.executor, charter, roster);
    }
  } catch (error) {
    if (error instanceof ProtocolError) return false;
    throw error;
  }
}

function coversTenure(
  { executor, term, windowMs, only }: Challenge,
  tenure: Tenure,
  { policy }: Charter,
): boolean {
  const isLongEnough = windowMs >= Math.max(policy.liveness.windowMs, MIN_WINDOW_MS);
  const isNamed = sameBytes(executor, tenure.executor) && (!only || sameEpoch(only, tenure.id));
  return isNamed && term >= tenure.term && isLongEnough;
}

function isTimeoutCertificate({ challenge: put, attestations }: BasisOf<'timeout'>, roster: Roster): boolean {
  return (
    sameBytes(put.circle, circleOf(roster.founder)) &&
    attestations.length >= finalityQuorum(keysOf(roster, 'witness').length) &&
    attestations.every(
      ({ signer, signature: signed }) =>
        hasRole(roster, signer, 'witness') && SILENCE.isSigned(put, signer, signed),
    )
  );
}

function provesFork({ id }: Tenure, { heads: { one, other }, proof }: BasisOf<'fork'>): boolean {
  verifyHead(id.coreKey, one);
  verifyHead(id.coreKey, other);
  // A history that merely goes on past the other has left it too, but conflicts with nothing.
  return departureOf(other, one, proof) !== null && proof.shared < one.length;
}

function provesRivalry({ id }: Tenure, { one, other }: BasisOf<'rivals'>, roster: Roster): boolean {
  const isForThisRun = (signed: SignedHeader): boolean => {
    verifyHeader(signed);
    return signed.header.runId === id.runId && isOfCircle(signed.header, roster);
  };
  const areTwo = !sameBytes(hashManifest(one.header), hashManifest(other.header));
  return id.epoch === 0 && areTwo && isForThisRun(one) && isForThisRun(other);
}

export function isOfCircle(header: Header, roster: Roster): boolean {
  const starter = [...roster.members, ...roster.former].find(({ key }) => sameBytes(key, header.executor));
  const isByExecutor = starter?.role === 'executor' && starter.party === header.party;
  return isByExecutor && sameBytes(header.circle, circleOf(roster.founder));
}

/** Whether the run began in a circle before this one, which has it only if it adopted it. */
export const mayBeAdopted = (header: Header, roster: Roster): boolean =>
  roster.adoption !== null && !sameBytes(header.circle, circleOf(roster.founder));
