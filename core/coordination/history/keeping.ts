// How a holder comes to stand on a final checkpoint: with the journal up to it if it wants that and anyone still has
// it, and otherwise on the snapshot and the capsule alone. Either way it can serve all that it has voted for.
import type { Archive } from '../../journal/archive.ts';
import { blobsUnder, readPart, verifyEnclosed } from '../../journal/checkpoint-parts.ts';
import { atMost } from '../../node/at-most.ts';
import type { Clock } from '../../node/clock.ts';
import { codeOf, FreeholdError } from '../../node/errors.ts';
import type { PeerId } from '../../node/peers.ts';
import { sameBytes } from '../../protocol/bytes.ts';
import {
  type Checkpoint,
  checkpointIn,
  type FinalCheckpoint,
  inventory,
  isEnclosed,
  isFoundersAlone,
  partsOf,
  positionOf,
  verifyCheckpoint,
} from '../../protocol/checkpoint/certificate.ts';
import { decode } from '../../protocol/codec.ts';
import { type Dossier, tenureIn } from '../../protocol/dossier.ts';
import type { CertifiedRoster } from '../../protocol/roster.ts';
import { headOf } from '../../protocol/seal-rule.ts';
import type { HistorySettings } from '../config.ts';

export interface BlobHolder {
  /** Resolves once the blob is on this disk. */
  hold(infohash: Uint8Array, from?: PeerId): Promise<void>;
  get(infohash: Uint8Array): Promise<Uint8Array>;
}

/** A holder's replica class, as far as it bears on what it fetches. */
export interface Keeping {
  /** Where the parts of checkpoints go. */
  parts: BlobHolder;
  holdsCapsules: boolean;
  /** Whether it would prune to this checkpoint at once. */
  isRipe(final: FinalCheckpoint): boolean;
}

export const keepingAll = (parts: BlobHolder): Keeping => ({
  parts,
  holdsCapsules: true,
  isRipe: () => false,
});

export function keepingOf(
  { replica, prune_after }: HistorySettings,
  parts: BlobHolder,
  clock: Clock,
): Keeping {
  return {
    parts,
    holdsCapsules: replica !== 'verification',
    isRipe: ({ cosigned }) => prune_after !== null && cosigned.proposal.atMs + prune_after <= clock.wallMs(),
  };
}

/** Another holder's checkpoint, and whether that holder still has what lies below it. */
export type Footing = Pick<Dossier, 'signed' | 'checkpoint' | 'isPruned'>;

export interface KeepingParts extends Keeping {
  archive: Archive;
  rosters: CertifiedRoster[];
  /** Where the blobs that a capsule names go. */
  blobs: Pick<BlobHolder, 'hold'>;
  /** Throws BLOCK_UNAVAILABLE unless the journals up to the checkpoint are here afterwards. */
  obtainJournals(ours: Dossier, checkpoint: Checkpoint, mayFetch: boolean): Promise<void>;
}

const BLOBS_AT_ONCE = 16;

/** Also for an executor that has led the run, and so has the checkpoint but no copy that reaches it. */
export async function standOnCheckpoint(parts: KeepingParts, theirs: Footing, from: PeerId): Promise<void> {
  const { archive } = parts;
  const { header } = theirs.signed;
  const ours = await archive.get(header.runId);
  if (!ours) return;
  const { id } = tenureIn(ours);
  const shown = theirs.checkpoint && checkpointIn(theirs.checkpoint);
  const isNews =
    shown !== null &&
    shown.position > positionOf(ours.checkpoint) &&
    shown.epoch.epoch <= id.epoch &&
    sameBytes(shown.epoch.manifestHash, id.manifestHash);
  const final = isNews ? theirs.checkpoint : ours.checkpoint;
  if (!final) return;
  const checkpoint = checkpointIn(final);
  if (!isNews && (!checkpoint.head || (await archive.copies.has(checkpoint.head)))) return;

  verifyCheckpoint(final, ours.signed.header, parts.rosters);
  verifyEnclosed(final);
  const holdAll = await holdParts(parts, final, from);
  const isSpared = ours.isPruned || parts.isRipe(final);
  const hasJournal = await parts.obtainJournals(ours, checkpoint, !isSpared).then(
    () => true,
    (error: unknown) => {
      if (codeOf(error) !== 'BLOCK_UNAVAILABLE' || !(isSpared || theirs.isPruned)) throw error;
      return false;
    },
  );
  if (isNews && isFoundersAlone(final, parts.rosters) && !(await isInKeeping(archive, ours, checkpoint)))
    throw new FreeholdError(
      'CONFLICT',
      "The founder's checkpoint is not on the history that witnesses hold.",
    );
  await archive.keepCheckpoint(final, holdAll.named, { hasJournal });
  await holdAll.again();
}

async function holdParts(
  { parts, blobs, holdsCapsules }: KeepingParts,
  final: FinalCheckpoint,
  from: PeerId,
): Promise<{ named: Uint8Array[]; again: () => Promise<void> }> {
  const checkpoint = checkpointIn(final);
  const wanted = partsOf(checkpoint).filter((part) => holdsCapsules || part !== checkpoint.capsule);
  await Promise.all(wanted.flatMap((part) => (isEnclosed(part) ? [] : parts.hold(part.infohash, from))));
  const listed = await readPart(final, 'inventory', parts);
  const again = (): Promise<void> =>
    atMost(BLOBS_AT_ONCE, decode(inventory, listed), (infohash) => blobs.hold(infohash, from));
  await again();
  return { named: blobsUnder(checkpoint, listed), again };
}

/** No witness has vouched for such a checkpoint, so it must not take the place of anything that one has signed. */
async function isInKeeping(archive: Archive, ours: Dossier, { epoch, head }: Checkpoint): Promise<boolean> {
  const closed = await archive.closedEpoch(epoch.runId, epoch.epoch);
  const heads = closed?.certified.succession.heads ?? ours.tracks.map((track) => track.head);
  const end = headOf(heads, epoch.coreKey);
  if (!head || !end) return !head || (!closed && !ours.sealed);
  const [hasIt, hasEnd] = await Promise.all([archive.copies.has(head), archive.copies.has(end)]);
  if (closed && !hasEnd) return head.length <= end.length;
  const lineage = hasIt ? await archive.copies.lineage(head, end) : 'conflicts';
  return lineage === 'precedes' || (lineage === 'extends' && !closed && !ours.sealed);
}
