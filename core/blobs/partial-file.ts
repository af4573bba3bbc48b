import { constants, type FileHandle, open, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import { syncDirectory } from '../node/durable-file.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import type { Layout } from './infohash.ts';
import { hashAt, hashPiece, PIECE_BYTES, PIECE_LAYER, pieceCount, pieceSize } from './merkle.ts';

/** An object on its way to `path`. The file is its own record: on resuming, the pieces that verify are kept. */
export class PartialFile {
  readonly layout: Layout;
  readonly #path: string;
  readonly #file: FileHandle;
  /** The pieces that nobody is fetching, last first. */
  readonly #wanted: number[] = [];
  bytesHeld = 0;

  private constructor(path: string, layout: Layout, file: FileHandle) {
    this.#path = path;
    this.layout = layout;
    this.#file = file;
  }

  static pathFor(path: string, infohash: Uint8Array): string {
    return `${path}.${toHex(infohash).slice(0, 12)}.partial`;
  }

  static async open(path: string, layout: Layout, onChecked: () => void): Promise<PartialFile> {
    const file = await open(
      PartialFile.pathFor(path, layout.infohash),
      constants.O_RDWR | constants.O_CREAT,
      0o600,
    );
    const partial = new PartialFile(path, layout, file);
    try {
      await partial.#takeStock(onChecked);
      return partial;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  get isWhole(): boolean {
    return this.bytesHeld === this.layout.size;
  }

  get hasWanted(): boolean {
    return this.#wanted.length > 0;
  }

  /** Takes the first wanted piece that `isOffered`. The caller writes it or gives it back. */
  take(isOffered: (index: number) => boolean): number | undefined {
    const at = this.#wanted.findLastIndex(isOffered);
    return at < 0 ? undefined : this.#wanted.splice(at, 1)[0];
  }

  giveBack(index: number): void {
    this.#wanted.push(index);
  }

  async write(index: number, piece: Uint8Array): Promise<void> {
    for (let done = 0; done < piece.length;) {
      done += (await this.#file.write(piece, done, piece.length - done, index * PIECE_BYTES + done))
        .bytesWritten;
    }
    this.bytesHeld += piece.length;
  }

  /** Gives a whole object its name, durably. One that is not whole stays for the next try. */
  async close(): Promise<void> {
    try {
      if (!this.isWhole) return;
      await this.#file.truncate(this.layout.size);
      await this.#file.sync();
    } finally {
      await this.#file.close();
    }
    await rename(PartialFile.pathFor(this.#path, this.layout.infohash), this.#path);
    await syncDirectory(dirname(this.#path));
  }

  async #takeStock(onChecked: () => void): Promise<void> {
    const { size, pieceHashes } = this.layout;
    const stored = (await this.#file.stat()).size;
    const buffer = Buffer.allocUnsafe(PIECE_BYTES);
    for (let index = pieceCount(size) - 1; index >= 0; index--) {
      const piece = buffer.subarray(0, pieceSize(size, index));
      const isStored = index * PIECE_BYTES + piece.length <= stored;
      if (isStored) await this.#file.read(piece, 0, piece.length, index * PIECE_BYTES).then(onChecked);
      if (isStored && sameBytes(hashPiece(piece, size), hashAt(pieceHashes, PIECE_LAYER, index)))
        this.bytesHeld += piece.length;
      else this.#wanted.push(index);
    }
  }
}
