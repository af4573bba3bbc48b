// What licenses pruning (§7.2). Keyed cosigners vouch for what a checkpoint holds, and witnesses, which may be blind,
// for its place in the run's history. The Autobase orders checkpoints in batches, by the root of a tree over them.
import { sameBytes } from '../bytes.ts';
import type { Charter } from '../charter.ts';
import {
  bool,
  bytes,
  encode,
  type Infer,
  list,
  optional,
  set,
  struct,
  text,
  uint,
  versioned,
} from '../codec.ts';
import { epochId } from '../epoch.ts';
import { digest, hash32 } from '../hash.ts';
import { signedHead, verifyHead } from '../head.ts';
import { inclusion, verifyInclusion } from '../inclusion.ts';
import { hashManifest, type Header, terms } from '../manifest.ts';
import { ProtocolError, unlessInvalid } from '../protocol-error.ts';
import {
  authorityOf,
  isEndorsed,
  keysOf,
  type Member,
  type Roster,
  rosterSpeakingFor,
  witnessSetOf,
} from '../roster.ts';
import { type Endorsement, endorsements, statement } from '../signature.ts';
import { Branch, cutFields, subtrees, TreeHasher } from '../tree.ts';

export const MAX_CHECKPOINTS_PER_BATCH = 256;
/** A part up to this size travels in its certificate, and is no file of its own. */
const MAX_ENCLOSED_BYTES = 4096;
/** How far the time in a checkpoint may be from the clock of whoever signs it. */
export const MAX_CHECKPOINT_SKEW_MS = 300_000;

const part = struct({ infohash: hash32, size: uint });
export type Part = Infer<typeof part>;

/** A function of the history alone, so every cosigner arrives at the same. */
const checkpoint = struct({
  // R1: the prefix, both in the canonical stream and in its epoch's core. An epoch without blocks has no head.
  position: uint,
  epoch: epochId,
  head: optional(signedHead),
  /** Of the core's tree at `head`, from which a holder goes on without the blocks. */
  roots: subtrees,
  isEnd: bool,
  contract: text(64),
  stateHash: hash32,
  intentsHash: hash32,
  /** Of what a receipt discloses. */
  summaryHash: hash32,
  capsuleVersion: uint,
  snapshot: part,
  capsule: part,
  /** Not sealed: the blobs that the other two name, for holders that cannot read those. */
  inventory: part,
});
export type Checkpoint = Infer<typeof checkpoint>;

export const hashCheckpoint = (of: Checkpoint): Uint8Array => digest('checkpoint', encode(checkpoint, of));
export const partsOf = (of: Checkpoint): Part[] => [of.snapshot, of.capsule, of.inventory];
export const isEnclosed = ({ size }: Part): boolean => size <= MAX_ENCLOSED_BYTES;

export const inventory = versioned(
  'inventory',
  1,
  set(hash32, 2 ** 20, (infohash) => infohash),
);

export const proposal = struct({
  checkpoint,
  /** R2: names the witnesses and the cosigners under which it is signed. */
  config: hash32,
  atMs: uint,
  /** When every holder deletes the run. */
  expiresAtMs: optional(uint),
  /** False only for a run that has ended, and that no engine can replay. */
  isReplayed: bool,
});
export type Proposal = Infer<typeof proposal>;
export const COSIGNATURE = statement('cosignature', proposal);

export const cosigned = struct({ proposal, signatures: endorsements });
export type Cosigned = Infer<typeof cosigned>;

export function configOf({ participants, failover, policy }: Charter, roster: Roster): Uint8Array {
  return digest('checkpoint config', witnessSetOf(roster), encode(terms, { participants, failover, policy }));
}

/** Those that the manifest names. Without any, or once too few of them are left, the participants' executors. */
export function cosignersOf({ participants, policy }: Charter, roster: Roster): Member[] {
  const { cosigners, quorum } = policy.checkpoint;
  const executors = roster.members.filter(({ role }) => role === 'executor');
  const named = executors.filter(({ key }) => cosigners.some((each) => sameBytes(each, key)));
  return named.length >= Math.max(1, quorum)
    ? named
    : executors.filter(({ party }) => participants.includes(party));
}

/** Whether these are a quorum, with one from each party that has a cosigner. No party prunes for another. */
export function isCheckpointQuorum(signers: Uint8Array[], charter: Charter, roster: Roster): boolean {
  const cosigners = cosignersOf(charter, roster);
  const signed = cosigners.filter(({ key }) => signers.some((each) => sameBytes(each, key)));
  return (
    signed.length >= Math.max(1, Math.min(charter.policy.checkpoint.quorum, cosigners.length)) &&
    cosigners.every(({ party }) => signed.some((each) => each.party === party))
  );
}

export function hasRootsOfHead({ epoch, head, roots }: Checkpoint): boolean {
  if (!head) return epoch.epoch > 0 && roots.length === 0;
  return (
    unlessInvalid(() => {
      verifyHead(epoch.coreKey, head);
      return sameBytes(TreeHasher.from(head.length, roots).hash(), head.treeHash);
    }) ?? false
  );
}

export const batch = struct({ witnessSet: hash32, ...cutFields });
export type Batch = Infer<typeof batch>;
/** Signed by a witness that has no objection to any checkpoint in it. */
export const VOUCHED = statement('vouched batch', batch);
/** Signed by a witness once the reducer has taken it. */
export const FINAL_BATCH = statement('final batch', batch);

export function treeOver(checkpoints: Cosigned[]): Branch {
  const tree = new Branch();
  for (const each of checkpoints) tree.add(encode(cosigned, each));
  return tree;
}

/** R2. The set changes as a change of witnesses begins, so those that are retiring can no longer do it alone. */
export function isBatchAccepted(of: Batch, signatures: Endorsement[], roster: Roster): boolean {
  return (
    sameBytes(of.witnessSet, witnessSetOf(roster)) &&
    isEndorsed(VOUCHED, of, signatures, keysOf(roster, 'witness'))
  );
}

const certificateFields = { cosigned, index: uint, inclusion, batch, signatures: endorsements };
export const checkpointCertificate = struct(certificateFields);
export type CheckpointCertificate = Infer<typeof checkpointCertificate>;

/** A certificate with those of its parts that are small, in their order. */
export const finalCheckpoint = struct({ ...certificateFields, enclosed: list(bytes(MAX_ENCLOSED_BYTES), 3) });
export type FinalCheckpoint = Infer<typeof finalCheckpoint>;

export const checkpointIn = (final: CheckpointCertificate): Checkpoint => final.cosigned.proposal.checkpoint;
export const positionOf = (final: CheckpointCertificate | null | undefined): number =>
  final ? checkpointIn(final).position : 0;

/**
 * Returns the roster under which it became final. As with an act, one from before a participant came cannot speak for
 * the run, or a founder could certify anything under the roster in which it was alone.
 */
export function verifyCheckpoint(
  final: CheckpointCertificate,
  header: Header,
  rosters: { roster: Roster }[],
): Roster {
  const { proposal: shown, signatures: cosignatures } = final.cosigned;
  const { runId, manifestHash } = shown.checkpoint.epoch;
  verifyInclusion(final.batch, final.index, [encode(cosigned, final.cosigned)], final.inclusion);
  const under = rosterSpeakingFor(header, final.batch.witnessSet, rosters);
  const executors = (under ? [...under.members, ...under.former] : []).filter(
    ({ role }) => role === 'executor',
  );
  const keys = executors.map(({ key }) => key);
  const isFinal =
    under &&
    isEndorsed(FINAL_BATCH, final.batch, final.signatures, authorityOf(under)) &&
    isEndorsed(COSIGNATURE, shown, cosignatures, keys, 1) &&
    hasRootsOfHead(shown.checkpoint);
  if (isFinal && runId === header.runId && sameBytes(manifestHash, hashManifest(header))) return under;
  throw new ProtocolError(
    'CERTIFICATE_INVALID',
    "The checkpoint is not certified by the circle's witnesses.",
  );
}

/** Whether it is from a time without witnesses, and so rests on the founder's word. */
export function isFoundersAlone(
  { batch: { witnessSet } }: CheckpointCertificate,
  rosters: { roster: Roster }[],
): boolean {
  const under = rosterSpeakingFor({ participants: [] }, witnessSet, rosters);
  return !under || keysOf(under, 'witness').length === 0;
}
