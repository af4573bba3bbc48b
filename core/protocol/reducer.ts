// Who leads each run: a pure fold over the final events of the circle's Autobase (§8.3).
import { isBasisFor, isOfCircle, kindOf, mayBeAdopted } from './basis.ts';
import { sameBytes, toHex } from './bytes.ts';
import { type Charter, charterOf, isEligible } from './charter.ts';
import {
  type Checkpoint,
  checkpointIn,
  isFoundersAlone,
  verifyCheckpoint,
} from './checkpoint/certificate.ts';
import { type Infer, optional, set, sorted, struct, versioned } from './codec.ts';
import { ACKNOWLEDGMENT, coreCut, type CoreCut, type EventOf, EXPIRED } from './coordination-events.ts';
import { type Breach, verifiedRuling } from './custody/attestation.ts';
import { readContract } from './custody/contract.ts';
import {
  isAdoptionBy,
  MAX_STREAMS_PER_EPOCH,
  READINESS,
  sameEpoch,
  succession,
  type Tenure,
  tenureOf,
} from './epoch.ts';
import { coreKeyOf, verifyHead } from './head.ts';
import { hashManifest, signedHeader, type Terms, verifyHeader } from './manifest.ts';
import { ProtocolError, unlessInvalid } from './protocol-error.ts';
import { EXAMINED } from './readiness.ts';
import {
  ackThreshold,
  finalityQuorum,
  hasRole,
  isEndorsed,
  keysOf,
  type Roster,
  witnessSetOf,
} from './roster.ts';
import { type Departure, electorateOf, headOf, obeysSealRule, SEAL } from './seal-rule.ts';
import { departureOf, EMPTY_CUT, sameCut } from './tree.ts';

export const certifiedCuts = set(coreCut, MAX_STREAMS_PER_EPOCH + 1, ({ coreKey }) => coreKey);

/** What is final about a run. One that no event has named has no standing, and is in its first epoch. */
export const standing = versioned(
  'standing',
  1,
  struct({
    signed: signedHeader,
    last: optional(succession),
    /** The highest final certificate for each core of the current epoch, on whichever branch. */
    certified: certifiedCuts,
  }),
);
export type Standing = Infer<typeof standing>;

interface Case {
  closure: EventOf<'closure'>;
  before: Standing;
  charter: Charter;
  tenure: Tenure;
  roster: Roster;
  /** Every roster up to that one. */
  rosters: { roster: Roster }[];
}

/** A closure must pass every one. The name of the first that it fails is the reason for its refusal. */
const GATES = {
  /** I1. Once an epoch has a successor it is no longer current, so a second claim fails here. */
  'current epoch': ({ closure, tenure }) => sameEpoch(closure.succession.closes, tenure.id),

  /** I2. Every cut is a history that its core's key signed, and a run keeps at least its first block. */
  'signed heads'({ closure: { succession: decided }, tenure }) {
    for (const head of decided.heads) verifyHead(coreKeyOf(head.signer), head);
    return tenure.id.epoch > 0 || (headOf(decided.heads, tenure.id.coreKey)?.length ?? 0) > 0;
  },

  /** I3 for `finalized`. */
  'final certificates': ({ closure, ...at }) =>
    cutsToKeep(closure, at).every((certified) => {
      const end = headOf(closure.succession.heads, certified.coreKey) ?? EMPTY_CUT;
      return sameCut(certified, end) || provenIn(closure)(certified.coreKey, certified, end) === null;
    }),

  /** From here on, too few witnesses remain unsealed to certify anything. */
  'quorum of seals'({ closure: { seals }, tenure: { id }, roster }) {
    const isValid = ({ seal, signer, signature }: (typeof seals)[number]): boolean =>
      (sameEpoch(seal.epoch, id) ||
        (id.epoch === 0 && seal.epoch.epoch === 0 && seal.epoch.runId === id.runId)) &&
      sameBytes(seal.witnessSet, witnessSetOf(roster)) &&
      hasRole(roster, signer, 'witness') &&
      SEAL.isSigned(seal, signer, signature);
    return seals.length >= finalityQuorum(keysOf(roster, 'witness').length) && seals.every(isValid);
  },

  /** I3 for `survivable`. */
  'seal rule'({ closure, charter, roster }) {
    const electorate = electorateOf(roster, charter.policy.faultyWitnesses);
    const seals = closure.seals.map(({ seal }) => seal);
    return obeysSealRule(closure.succession, seals, electorate, provenIn(closure));
  },

  basis: ({ closure, tenure, charter, roster }) =>
    kindOf(closure.basis) === closure.succession.basis && isBasisFor(tenure, charter, closure.basis, roster),

  /** With a fresh core, or the old key could go on writing. */
  'eligible successor': ({ closure: { succession: decided }, charter, tenure, roster }) =>
    isEligible(decided.executor, charter, roster) && !sameBytes(decided.coreKey, tenure.id.coreKey),

  readiness: ({ closure: { succession: decided, readiness } }) =>
    READINESS.isSigned(decided, decided.executor, readiness),

  'readiness challenge': ({ closure: { succession: decided, examiners }, charter, roster }) =>
    charter.policy.readiness !== 'challenge' ||
    isEndorsed(EXAMINED, decided, examiners, keysOf(roster, 'witness')),
} satisfies Record<string, (at: Case) => boolean>;

export type Verdict = { standing: Standing } | { refused: keyof typeof GATES | 'header' | 'certificate' };

export function reduceClosure(
  known: Standing | undefined,
  closure: EventOf<'closure'>,
  roster: Roster,
  { amended, rosters = [{ roster }] }: { amended?: Terms | undefined; rosters?: { roster: Roster }[] } = {},
): Verdict {
  const before = standingOf(known, closure, roster);
  if (!before) return { refused: 'header' };
  const { header } = before.signed;
  const at = {
    closure,
    before,
    charter: charterOf(header, amended),
    tenure: tenureOf(header, before.last),
    roster,
    rosters,
  };
  for (const [gate, passes] of Object.entries(GATES)) {
    if (!holds(() => passes(at))) return { refused: gate as keyof typeof GATES };
  }
  return { standing: { signed: before.signed, last: closure.succession, certified: [] } };
}

/** A certificate that a closure has overtaken is refused, and whatever waited for it never happens. */
export function reduceCertificate(
  known: Standing | undefined,
  certificate: EventOf<'certificate'>,
  roster: Roster,
): Verdict {
  const { acknowledgment, signatures } = certificate;
  const before = standingOf(known, certificate, roster);
  if (!before) return { refused: 'header' };
  const { header } = before.signed;
  if (!sameEpoch(acknowledgment.epoch, tenureOf(header, before.last).id)) return { refused: 'current epoch' };

  const { cut } = acknowledgment;
  const witnesses = keysOf(roster, 'witness');
  const threshold = ackThreshold(witnesses.length, header.policy.faultyWitnesses);
  const others = before.certified.filter(({ coreKey }) => !sameBytes(coreKey, cut.coreKey));
  const isValid =
    others.length <= MAX_STREAMS_PER_EPOCH &&
    sameBytes(acknowledgment.witnessSet, witnessSetOf(roster)) &&
    isEndorsed(ACKNOWLEDGMENT, acknowledgment, signatures, witnesses, threshold);
  if (!isValid) return { refused: 'certificate' };
  const highest = before.certified.find(({ coreKey }) => sameBytes(coreKey, cut.coreKey));
  if (highest && highest.length >= cut.length) return { standing: before };
  return { standing: { ...before, certified: sorted([...others, cut], ({ coreKey }) => coreKey) } };
}

/** Undefined unless the event shows a breach. `position` is that of the block which holds it. */
export function reduceBreach(roster: Roster, event: EventOf<'breach'>, position: number): Breach | undefined {
  return unlessInvalid(() => {
    const contract = readContract({ signed: event.contract, notice: null }, [roster]);
    const ruling = verifiedRuling(contract, event.attestations);
    if (ruling.type !== 'breach') return undefined;
    return { contract: contract.hash, period: ruling.period, verdict: ruling.verdict, position };
  });
}

export function isExpiryAccepted({ expiry, signatures }: EventOf<'expiry'>, roster: Roster): boolean {
  const isCurrent = sameBytes(expiry.witnessSet, witnessSetOf(roster));
  return isCurrent && isEndorsed(EXPIRED, expiry, signatures, keysOf(roster, 'witness'));
}

/** The first event that is accepted for a run binds its id to a header. */
function standingOf(
  known: Standing | undefined,
  { signed, adoption }: EventOf<'closure' | 'certificate'>,
  roster: Roster,
): Standing | undefined {
  if (known)
    return sameBytes(hashManifest(known.signed.header), hashManifest(signed.header)) ? known : undefined;
  const isAuthentic = holds(() => {
    verifyHeader(signed);
    if (!adoption) return isOfCircle(signed.header, roster);
    const isOfRun = sameBytes(adoption.succession.closes.manifestHash, hashManifest(signed.header));
    return isOfRun && mayBeAdopted(signed.header, roster) && isAdoptionBy(roster, adoption);
  });
  return isAuthentic ? { signed, last: adoption?.succession ?? null, certified: [] } : undefined;
}

/** Witnesses have vouched that a checkpoint is on the certified history, so to keep it is to keep all below it. */
function cutsToKeep({ floor }: EventOf<'closure'>, { before, rosters }: Omit<Case, 'closure'>): CoreCut[] {
  if (!floor) return before.certified;
  verifyCheckpoint(floor, before.signed.header, rosters);
  return isFoundersAlone(floor, rosters) ? before.certified : raisedTo(checkpointIn(floor), before.certified);
}

export function raisedTo({ epoch: { coreKey }, head }: Checkpoint, cuts: CoreCut[]): CoreCut[] {
  return cuts.map((cut) =>
    head && sameBytes(cut.coreKey, coreKey) && cut.length < head.length
      ? { coreKey, length: head.length, treeHash: head.treeHash }
      : cut,
  );
}

/** The reducer fetches nothing, so a relation that the closure does not prove fails it. */
function provenIn({ relations }: EventOf<'closure'>): Departure {
  const nameOf = (coreKey: Uint8Array, treeHash: Uint8Array): string => toHex(coreKey) + toHex(treeHash);
  const proofs = new Map(
    relations.map(({ coreKey, other, proof }) => [nameOf(coreKey, other.treeHash), proof]),
  );
  return (coreKey, other, chosen) => {
    const proof = proofs.get(nameOf(coreKey, other.treeHash));
    if (!proof) throw new ProtocolError('PROOF_INVALID', 'The closure leaves a history unaccounted for.');
    return departureOf(other, chosen, proof);
  };
}

const holds = (check: () => boolean): boolean => unlessInvalid(check) ?? false;
