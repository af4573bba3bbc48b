// What the circle's Autobase orders. Each event carries all that the reducer needs to judge it.
import { optionalAct } from './acts/act.ts';
import { petition } from './acts/petition.ts';
import { basis } from './basis.ts';
import { batch, checkpointCertificate } from './checkpoint/certificate.ts';
import { type Infer, list, optional, set, struct, union, versioned } from './codec.ts';
import { attestations } from './custody/attestation.ts';
import { signedContract } from './custody/contract.ts';
import { enrolment } from './enrolment.ts';
import { epochId, lastSuccession, MAX_STREAMS_PER_EPOCH, succession } from './epoch.ts';
import { hash32 } from './hash.ts';
import { runId, signedHeader } from './manifest.ts';
import { signedMotion } from './motion.ts';
import { MAX_WITNESSES, rosterChain } from './roster.ts';
import { seal } from './seal-rule.ts';
import { endorsements, publicKey, signature, statement } from './signature.ts';
import { cut, cutFields, relation } from './tree.ts';

export const MAX_EVENTS_PER_BLOCK = 256;

/** A history of one of an epoch's cores. */
export const coreCut = struct({ coreKey: hash32, ...cutFields });
export type CoreCut = Infer<typeof coreCut>;

const acknowledgment = struct({ epoch: epochId, witnessSet: hash32, cut: coreCut });
export type Acknowledgment = Infer<typeof acknowledgment>;
/** Signed by a witness that has these blocks, their blobs and their keys on its disk. */
export const ACKNOWLEDGMENT = statement('acknowledgment', acknowledgment);

export const MAX_EXPIRIES_PER_EVENT = 1024;
export const expiry = struct({ witnessSet: hash32, runIds: list(runId, MAX_EXPIRIES_PER_EVENT) });
/** Signed by a witness that has deleted these runs, and will never take them again. */
export const EXPIRED = statement('expired', expiry);

export const signedSeal = struct({ seal, signer: publicKey, signature });
export type SignedSeal = Infer<typeof signedSeal>;

/** The adoption that opened the run's current epoch, if one did. */
const runFields = { signed: signedHeader, adoption: lastSuccession };

export const coordinationEvent = union('coordination event', {
  closure: {
    ...runFields,
    succession,
    /** Counts only where it is from before this Autobase, which knows every later amendment. */
    amended: optionalAct,
    readiness: signature,
    /** For a run that asks for a readiness challenge. */
    examiners: endorsements,
    basis,
    seals: set(signedSeal, MAX_WITNESSES, ({ signer }) => signer),
    /** Stands in for final certificates on blocks that it has let the successor prune. */
    floor: optional(checkpointCertificate),
    /** For every sealed or finally certified history other than the one chosen. */
    relations: list(
      struct({ coreKey: hash32, other: cut, proof: relation }),
      (MAX_WITNESSES + 1) * (MAX_STREAMS_PER_EPOCH + 1),
    ),
  },
  certificate: { ...runFields, acknowledgment, signatures: endorsements },
  enrolment: { enrolment },
  barrier: { signatures: endorsements },
  /** Makes the witnesses of a certified roster indexers. Autobase acts on it, and the reducer does not. */
  indexers: { rosters: rosterChain },
  /** A majority of a contract's witnesses have each seen its custodian fail in one period. */
  breach: { contract: signedContract, attestations },
  motion: { signed: signedMotion },
  petition: { petition },
  checkpoints: { batch, signatures: endorsements },
  /** Has the reducer forget what it knows of these runs. */
  expiry: { expiry, signatures: endorsements },
});
export type CoordinationEvent = Infer<typeof coordinationEvent>;
export type EventOf<T extends CoordinationEvent['type']> = Extract<CoordinationEvent, { type: T }>;

/** One block of the Autobase. */
export const eventBlock = versioned('coordination block', 1, list(coordinationEvent, MAX_EVENTS_PER_BLOCK));
