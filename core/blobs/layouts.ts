import { createReadStream } from 'node:fs';
import { readFile, stat, writeFile } from 'node:fs/promises';
import { sameBytes } from '../protocol/bytes.ts';
import { damaged } from './blob-errors.ts';
import { type Layout, layoutFrom, layoutOf } from './infohash.ts';
import { PIECE_BYTES } from './merkle.ts';

export const PIECES_SUFFIX = '.pieces';
const MAX_LAYOUTS_KEPT = 64;

/**
 * The piece hashes of stored blobs, so that serving one does not mean hashing it. A blob of several pieces has
 * them in a file beside it. That is a cache: it is never synced, and is checked against the infohash when read.
 */
export class Layouts {
  readonly #recent = new Map<string, Promise<Layout>>();

  async keep(file: string, layout: Layout): Promise<void> {
    void this.#remember(file, Promise.resolve(layout));
    await writePieces(file, layout);
  }

  /** Rejects with ENOENT if there is no such blob. */
  of(file: string, infohash: Uint8Array): Promise<Layout> {
    const layout = this.#remember(file, this.#recent.get(file) ?? load(file, infohash));
    layout.catch(() => this.#recent.get(file) === layout && this.forget(file));
    return layout;
  }

  forget(file: string): void {
    this.#recent.delete(file);
  }

  #remember(file: string, layout: Promise<Layout>): Promise<Layout> {
    this.#recent.delete(file);
    this.#recent.set(file, layout);
    for (const oldest of this.#recent.keys()) {
      if (this.#recent.size <= MAX_LAYOUTS_KEPT) break;
      this.#recent.delete(oldest);
    }
    return layout;
  }
}

/** Reads the whole file. Undefined if it does not hold that blob. */
export async function verifiedLayout(file: string, infohash: Uint8Array): Promise<Layout | undefined> {
  if ((await stat(file)).size === 0) return undefined;
  const layout = await layoutOf(createReadStream(file, { highWaterMark: PIECE_BYTES }));
  return sameBytes(layout.infohash, infohash) ? layout : undefined;
}

async function load(file: string, infohash: Uint8Array): Promise<Layout> {
  const { size } = await stat(file);
  const stored = size > PIECE_BYTES ? await readPieces(file, size) : undefined;
  if (stored && sameBytes(stored.infohash, infohash)) return stored;
  const layout = await verifiedLayout(file, infohash);
  if (!layout) throw damaged(file);
  await writePieces(file, layout);
  return layout;
}

function readPieces(file: string, size: number): Promise<Layout | undefined> {
  return readFile(file + PIECES_SUFFIX)
    .then((pieceHashes) => layoutFrom(size, pieceHashes))
    .catch(() => undefined);
}

async function writePieces(file: string, { size, pieceHashes }: Layout): Promise<void> {
  if (size > PIECE_BYTES)
    await writeFile(file + PIECES_SUFFIX, pieceHashes, { mode: 0o600 }).catch(() => undefined);
}
