import type { Archive } from '../../../core/journal/archive.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { type Dossier, tenureIn, type Track } from '../../../core/protocol/dossier.ts';

/**
 * An indexer's dossier has as its tracks the heads that are durable, and not all that it holds. Within an epoch they
 * only grow. Saving it is what brings the run to the index and to the page, which `isNews` asks for in any case.
 */
export function advance(
  archive: Archive,
  of: Dossier,
  durable: Track[],
  { isNews = false, ending = null }: { isNews?: boolean; ending?: Dossier['ending'] } = {},
): Promise<void> {
  return archive.update(of.signed.header.runId, async (known, save) => {
    if (!known || !sameBytes(tenureIn(known).id.coreKey, tenureIn(of).id.coreKey)) return;
    const tracks = new Map(known.tracks.map((each) => [toHex(each.head.signer), each]));
    let hasChanged = isNews || (ending !== null && known.ending === null);
    for (const each of durable) {
      const shown = tracks.get(toHex(each.head.signer))?.head;
      if (each.head.length <= (shown?.length ?? 0)) continue;
      if ((await archive.copies.lineage(each.head, shown)) !== 'extends') continue;
      tracks.set(toHex(each.head.signer), each);
      hasChanged = true;
    }
    if (hasChanged)
      save({
        ...known,
        ending: ending ?? known.ending,
        tracks: sorted(tracks.values(), ({ head }) => head.signer),
      });
  });
}
