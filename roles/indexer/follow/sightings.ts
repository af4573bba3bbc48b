// How much of a run is durable, from what each witness says that it has taken.
import type { Copies } from '../../../core/journal/copies.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { type Infer, list, struct, uint, versioned } from '../../../core/protocol/codec.ts';
import { track, type Track } from '../../../core/protocol/dossier.ts';
import { MAX_STREAMS_PER_EPOCH } from '../../../core/protocol/epoch.ts';
import { hash32 } from '../../../core/protocol/hash.ts';
import type { Policy } from '../../../core/protocol/manifest.ts';
import { ackThreshold, MAX_WITNESSES } from '../../../core/protocol/roster.ts';
import { publicKey } from '../../../core/protocol/signature.ts';

/** One witness's last word on a run. `coreKey` is the journal's, and so names the epoch and the header. */
const sighting = struct({
  witness: publicKey,
  coreKey: hash32,
  tracks: list(track, MAX_STREAMS_PER_EPOCH + 1),
});
export type Sighting = Infer<typeof sighting>;

export const sightings = versioned(
  'sightings',
  1,
  struct({
    all: list(sighting, MAX_WITNESSES),
    /** How many blocks of this journal have been seen certified. It stays so when the threshold rises. */
    certified: struct({ coreKey: hash32, blocks: uint }),
  }),
);
export type Sightings = Infer<typeof sightings>;

/** How many witnesses must hold a head before it is durable at the run's level. `finalized` takes more besides. */
export function holdersNeeded({ ack, faultyWitnesses }: Policy, witnesses: number): number {
  const threshold = ackThreshold(witnesses, faultyWitnesses);
  // An executor syncs a block before it sends it, so one witness shows that it is on that executor's disk.
  if (ack.type === 'local') return 1;
  return ack.type === 'replicas' ? Math.max(1, Math.min(ack.count, threshold)) : threshold;
}

/** For each core, the longest head that `needed` of these sightings have or extend. All of them must be held. */
export async function heldBy(
  needed: number,
  seen: Sighting[],
  copies: Pick<Copies, 'lineage'>,
): Promise<Track[]> {
  const byCore = new Map<string, Track[]>();
  for (const each of seen.flatMap(({ tracks }) => tracks))
    byCore.set(toHex(each.head.signer), [...(byCore.get(toHex(each.head.signer)) ?? []), each]);

  const held: Track[] = [];
  for (const tracks of byCore.values()) {
    tracks.sort((a, b) => b.head.length - a.head.length);
    for (const candidate of tracks) {
      let holders = 0;
      for (const { head } of tracks) {
        const isSame = sameBytes(head.treeHash, candidate.head.treeHash);
        if (isSame || (await copies.lineage(candidate.head, head)) === 'precedes') holders++;
      }
      if (holders < needed) continue;
      held.push(candidate);
      break;
    }
  }
  return held;
}
