import type { Seat } from '../../../core/coordination/seat.ts';
import { readBlocks, readHead } from '../../../core/journal/blocks.ts';
import { KEY_BYTES } from '../../../core/keys/cipher.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import { isPageFull, type RawBlock } from '../../../core/protocol/page.ts';

/** The blocks are sent as they are stored, and the epoch's keys may be long gone. */
const NO_KEY = new Uint8Array(KEY_BYTES);

/** Shows what this executor wrote after an epoch had been taken from it, which no witness would accept. */
export function serveOverruns({ circle, archive, store }: Pick<Seat, 'circle' | 'archive' | 'store'>): void {
  circle.serve('overrun', async ({ runId, epoch, start }) => {
    const [dossier, closed, before] = await Promise.all([
      archive.get(runId),
      archive.closedEpoch(runId, epoch),
      epoch > 0 ? archive.closedEpoch(runId, epoch - 1) : undefined,
    ]);
    if (!dossier || !closed || (epoch > 0 && !before)) return null;
    const { id, executor } = tenureOf(dossier.signed.header, before?.certified.succession);
    if (!sameBytes(executor, circle.keyPair.publicKey)) return null;

    // Pruning deletes the cores of closed epochs.
    if (dossier.isPruned) return null;
    return store.borrowCore({ key: id.coreKey }, NO_KEY, async (core) => {
      const head = await readHead(core);
      if (!head || head.length <= start) return null;
      const blocks: RawBlock[] = [];
      let bytes = 0;
      for await (const raw of readBlocks(core, start, head.length, true)) {
        // Only the last head still has its signature, so it all goes in one page or not at all.
        if (isPageFull(blocks.length, bytes)) return null;
        blocks.push({ raw, blobs: [] });
        bytes += raw.length;
      }
      await store.sync();
      return { head, blocks };
    });
  });
}
