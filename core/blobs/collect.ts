import { setTimeout as delay } from 'node:timers/promises';
import { Counter } from 'prom-client';
import { messageOf } from '../node/errors.ts';
import type { Node } from '../node/node.ts';
import type { BlobStore } from './blob-store.ts';
import { InfohashFilter } from './infohash-filter.ts';

export interface SweepSchedule {
  firstAfterMs: number;
  everyMs: number;
}

const SWEEPS: SweepSchedule = { firstAfterMs: 60_000, everyMs: 6 * 3_600_000 };

/** Lists every blob that something stored here names. A name may be written only after a `put`, `has` or `hold`. */
export type NamedBlobs = () => AsyncIterable<Uint8Array>;

/** Sweeps the store shortly after now and then periodically, until the node closes. */
export function collectBlobs(node: Node, blobs: BlobStore, named: NamedBlobs, schedule = SWEEPS): void {
  const signal = node.closing;
  const collected = new Counter({
    name: 'freehold_blob_collected_bytes_total',
    help: 'Bytes of blobs and partial downloads that were deleted because nothing names them.',
    registers: [node.metrics],
  });
  async function keepSweeping(): Promise<void> {
    for (let waitMs = schedule.firstAfterMs; !signal.aborted; waitMs = schedule.everyMs) {
      try {
        await delay(waitMs, undefined, { signal, ref: false });
        for await (const bytes of sweep(blobs, named, signal)) collected.inc(bytes);
      } catch (error) {
        if (!signal.aborted) node.log.warn(`Unreferenced blobs were not collected: ${messageOf(error)}`);
      }
    }
  }
  const sweeping = keepSweeping();
  node.onClose(() => sweeping);
}

/**
 * Yields the size of each file that it deletes. A name that is written after the names were read is missed, but
 * its blob was put or held first, and the store does not discard those.
 */
export async function* sweep(
  blobs: BlobStore,
  named: NamedBlobs,
  signal?: AbortSignal,
): AsyncGenerator<number> {
  const names = new InfohashFilter();
  for await (const infohash of named()) {
    signal?.throwIfAborted();
    names.add(infohash);
  }
  for await (const file of blobs.files()) {
    signal?.throwIfAborted();
    const bytes = names.mayHave(file.infohash) ? undefined : await blobs.discard(file);
    if (bytes !== undefined) yield bytes;
  }
}
