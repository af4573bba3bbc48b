import { setImmediate as nextTurn } from 'node:timers/promises';

const SLICE_BYTES = 512 * 1024;

/** Hashing a large value at one go would keep an executor from answering, and have it taken for dead. */
export async function inSlices(bytes: Uint8Array, take: (slice: Uint8Array) => unknown): Promise<void> {
  for (let start = 0; start < bytes.length; start += SLICE_BYTES) {
    if (start > 0) await nextTurn();
    take(bytes.subarray(start, start + SLICE_BYTES));
  }
}
