// Epochs, and the record by which one follows another.
import { sameBytes } from './bytes.ts';
import { type Infer, oneOf, optional, set, struct, uint } from './codec.ts';
import { hash32 } from './hash.ts';
import { signedHead } from './head.ts';
import { hashManifest, type Header, runId } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { type CertifiedRoster, isEndorsed, keysOf, witnessSetOf } from './roster.ts';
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

export const basisKind = oneOf('basis', ['handoff', 'fork', 'timeout']);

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

export function verifySuccession(certified: CertifiedSuccession, rosters: CertifiedRoster[]): void {
  const signedUnder = rosters.findLast(({ roster }) => sameBytes(witnessSetOf(roster), certified.witnessSet));
  const witnesses = signedUnder ? keysOf(signedUnder.roster, 'witness') : [];
  if (!isEndorsed(FINAL, certified, certified.signatures, witnesses))
    throw new ProtocolError('CERTIFICATE_INVALID', "The succession is not signed by the circle's witnesses.");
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
