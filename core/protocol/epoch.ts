// Epochs, and the record by which one follows another.
import { sameBytes } from './bytes.ts';
import { type Infer, oneOf, optional, set, struct, uint } from './codec.ts';
import { hash32 } from './hash.ts';
import { signedHead } from './head.ts';
import { hashManifest, type Header, runId } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { type CertifiedRoster, circleOf, isEndorsed, keysOf, type Roster, witnessSetOf } from './roster.ts';
import { endorsements, publicKey, statement } from './signature.ts';

/** The most streams that one epoch of a run may write while witnesses hold it. */
export const MAX_STREAMS_PER_EPOCH = 4096;

/** The same on every branch that the epoch's key signs. Two headers for one run id give two epochs 0. */
export const epochId = struct({ runId, manifestHash: hash32, epoch: uint, coreKey: hash32 });
export type EpochId = Infer<typeof epochId>;

export function sameEpoch(a: EpochId, b: EpochId): boolean {
  const isSameRun = a.runId === b.runId && sameBytes(a.manifestHash, b.manifestHash);
  return isSameRun && a.epoch === b.epoch && sameBytes(a.coreKey, b.coreKey);
}

/** A head for each of an epoch's cores that has any block: its journal and its streams. */
export const heads = set(signedHead, MAX_STREAMS_PER_EPOCH + 1, ({ signer }) => signer);

/** An `adoption` is a break in authority: a new circle took the run, with no word from the witnesses before it. */
export const basisKind = oneOf('basis', ['handoff', 'fork', 'timeout', 'adoption', 'dismissal']);

/** What a closure decides, without the evidence that the reducer needed. */
export const succession = struct({
  closes: epochId,
  /** Where each core ends. One that is not listed ends at length 0. */
  heads,
  basis: basisKind,
  coreKey: hash32,
  executor: publicKey,
  term: uint,
  /** The transcript at the cut, as the successor folded it. */
  stateHash: hash32,
});
export type Succession = Infer<typeof succession>;

/** Signed by the successor: it has folded this history, and will go on from it in this core. */
export const READINESS = statement('readiness', succession);

/** Signed by a witness once the closure is final in its view of the Autobase. */
export const FINAL = statement('succession', struct({ succession, witnessSet: hash32 }));

/** Lets those who do not follow the Autobase, an offline verifier among them, know who won. */
export const certifiedSuccession = struct({ succession, witnessSet: hash32, signatures: endorsements });
export type CertifiedSuccession = Infer<typeof certifiedSuccession>;
export const lastSuccession = optional(certifiedSuccession);

export function isAdoptionBy({ adoption }: Roster, certified: CertifiedSuccession): boolean {
  const isAdoption = adoption !== null && certified.succession.basis === 'adoption';
  return isAdoption && isEndorsed(FINAL, certified, certified.signatures, [adoption.signer]);
}

/** Returns the roster under which it was signed. */
export function verifySuccession(certified: CertifiedSuccession, rosters: CertifiedRoster[]): Roster {
  const under = rosters.findLast(({ roster }) =>
    sameBytes(witnessSetOf(roster), certified.witnessSet),
  )?.roster;
  const isSigned = (roster: Roster): boolean =>
    certified.succession.basis === 'adoption'
      ? isAdoptionBy(roster, certified)
      : isEndorsed(FINAL, certified, certified.signatures, keysOf(roster, 'witness'));
  if (under && isSigned(under)) return under;
  throw new ProtocolError('CERTIFICATE_INVALID', "The succession is not signed by the circle's witnesses.");
}

/**
 * One link of a run's chain of closures, given the circle that had the run until then. A run stays in its circle,
 * unless a later one adopts it. Returns the roster of the circle that has it afterwards.
 */
export function verifyHandover(
  circle: Uint8Array,
  certified: CertifiedSuccession,
  rosters: CertifiedRoster[],
): Roster {
  const under = verifySuccession(certified, rosters);
  const last = rosters.findLast(({ roster }) => sameBytes(circleOf(roster.founder), circle))?.roster;
  const isInTurn =
    certified.succession.basis === 'adoption'
      ? last && last.version < under.version
      : sameBytes(circleOf(under.founder), circle);
  if (isInTurn) return under;
  throw new ProtocolError(
    'CERTIFICATE_INVALID',
    'The succession is signed by a circle that did not have the run.',
  );
}

/** An epoch, and who may extend it. */
export interface Tenure {
  id: EpochId;
  executor: Uint8Array;
  term: number;
}

const manifestHashes = new WeakMap<Header, Uint8Array>();

/** Always derived from the header and the last final succession, never taken from a proposer. */
export function tenureOf(header: Header, last: Succession | null | undefined): Tenure {
  if (last) {
    const id = { ...last.closes, epoch: last.closes.epoch + 1, coreKey: last.coreKey };
    return { id, executor: last.executor, term: last.term };
  }
  const manifestHash = manifestHashes.get(header) ?? hashManifest(header);
  manifestHashes.set(header, manifestHash);
  const id = { runId: header.runId, manifestHash, epoch: 0, coreKey: header.genesisKey };
  return { id, executor: header.executor, term: header.term };
}
