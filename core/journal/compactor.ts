import { readdir, stat, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import type { Node } from '../node/node.ts';
import type { Store } from './store.ts';

/** Below this, a store is not worth rewriting for its growth alone. */
const MIN_GROWTH_BYTES = 4 * 1024 * 1024;
const MIN_PAUSE_MS = 60_000;
/** So that rewriting takes at most this part of the time. */
const PAUSE_PER_WORK = 100;

/** Has a store give back the room of what was deleted: when it has doubled since the last time, or after a while. */
export class Compactor {
  readonly #store: Store;
  readonly #path: string;
  #isOwed = false;
  #lastBytes = 0;
  #dueAtMs = performance.now() + MIN_PAUSE_MS;

  constructor(store: Store, { data }: Node) {
    this.#store = store;
    this.#path = data.path;
  }

  noteDeletion(): void {
    this.#isOwed = true;
  }

  async ifWorthwhile(): Promise<void> {
    if (!this.#isOwed) return;
    const bytes = await bytesUnder(join(this.#path, 'store'));
    if (bytes > 2 * this.#lastBytes + MIN_GROWTH_BYTES || performance.now() > this.#dueAtMs) await this.now();
  }

  async now(): Promise<void> {
    const beganMs = performance.now();
    this.#isOwed = false;
    await this.#store.compact();
    // RocksDB describes each compaction in a file of text that it never trims, and that nothing reads.
    await truncate(join(this.#path, 'store/db/LOG')).catch(() => undefined);
    this.#lastBytes = await bytesUnder(join(this.#path, 'store'));
    this.#dueAtMs =
      performance.now() + Math.max(MIN_PAUSE_MS, PAUSE_PER_WORK * (performance.now() - beganMs));
  }

  async bytesOnDisk(): Promise<number> {
    return (await bytesUnder(join(this.#path, 'store'))) + (await bytesUnder(join(this.#path, 'blobs')));
  }
}

/** Leaves out holes in files, and the room that RocksDB sets aside for its log and may never write to. */
export async function bytesUnder(path: string): Promise<number> {
  let bytes = 0;
  for (const entry of await readdir(path, { withFileTypes: true }).catch(() => [])) {
    const child = join(path, entry.name);
    const file = entry.isDirectory() ? undefined : await stat(child).catch(() => undefined);
    bytes += file ? Math.min(file.size, file.blocks * 512) : await bytesUnder(child);
  }
  return bytes;
}
