import { existsSync } from 'node:fs';
import { open, readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Layout } from '../../core/blobs/infohash.ts';
import {
  HASH_BYTES,
  hashAt,
  hashPiece,
  heightOf,
  layersOfPiece,
  layersOver,
  LEAF_BYTES,
  paddingAt,
  PIECE_BYTES,
  PIECE_LAYER,
  pieceCount,
  pieceSize,
} from '../../core/blobs/merkle.ts';
import type { Remote } from '../../core/coordination/custody/remote.ts';
import { syncDirectory, writeDurably } from '../../core/node/durable-file.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { joinBytes, toHex } from '../../core/protocol/bytes.ts';

const LEAVES_PER_PIECE = PIECE_BYTES / LEAF_BYTES;
const TREE = '.tree';

/**
 * One vault's blobs. Beside each of several pieces lies its tree, layer after layer from the pieces up, so that a
 * proof reads one piece and one hash for each layer.
 */
export class BlobFiles {
  readonly #path: string;
  readonly #remote: Remote;
  readonly #reserve: (layout: Layout) => Promise<void>;
  readonly #fetching = new KeyedLock();
  readonly #directorySyncs = new Rounds(() => syncDirectory(this.#path));
  /** Whoever named a file before this process may not have lived to sync that. */
  #inherited: Promise<void> | undefined;

  /** `reserve` throws if there is no room for the blob. */
  constructor(path: string, remote: Remote, reserve: (layout: Layout) => Promise<void>) {
    this.#path = path;
    this.#remote = remote;
    this.#reserve = reserve;
  }

  hold(infohash: Uint8Array, from?: PeerId): Promise<void> {
    const file = this.#fileOf(infohash);
    return this.#fetching.run(file, async () => {
      if (existsSync(file)) return (this.#inherited ??= this.#directorySyncs.request());
      await this.#remote.download(infohash, file, from, async (layout) => {
        await this.#reserve(layout);
        const { size, pieceHashes } = layout;
        if (size > PIECE_BYTES)
          await writeDurably(
            file + TREE,
            joinBytes(...layersOver(pieceHashes, PIECE_LAYER, heightOf(size) - PIECE_LAYER)),
          );
      });
    });
  }

  get(infohash: Uint8Array): Promise<Uint8Array> {
    return readFile(this.#fileOf(infohash));
  }

  /** False if it has gained a name meanwhile. */
  release(infohash: Uint8Array, isNamed: () => Promise<boolean>): Promise<boolean> {
    const file = this.#fileOf(infohash);
    return this.#fetching.run(file, async () => {
      if (await isNamed()) return false;
      for (const path of [file, file + TREE]) await rm(path, { force: true });
      return true;
    });
  }

  async layout(infohash: Uint8Array): Promise<Pick<Layout, 'size' | 'pieceHashes'>> {
    const file = this.#fileOf(infohash);
    const { size } = await stat(file);
    if (size <= PIECE_BYTES) return { size, pieceHashes: hashPiece(await readFile(file), size) };
    const [pieceHashes] = await readParts(file + TREE, [[0, pieceCount(size) * HASH_BYTES]]);
    return { size, pieceHashes: pieceHashes as Uint8Array };
  }

  /** Short or empty past the end of the file. */
  async piece(infohash: Uint8Array, index: number): Promise<Uint8Array> {
    return (await readParts(this.#fileOf(infohash), [[index * PIECE_BYTES, PIECE_BYTES]]))[0] as Uint8Array;
  }

  async prove(
    infohash: Uint8Array,
    size: number,
    leaf: number,
  ): Promise<{ leaf: Uint8Array; uncles: Uint8Array[] }> {
    const [index, within] = [Math.floor(leaf / LEAVES_PER_PIECE), leaf % LEAVES_PER_PIECE];
    const piece = (await this.piece(infohash, index)).subarray(0, pieceSize(size, index));
    const lower = layersOfPiece(piece, size)
      .slice(0, -1)
      .map((hashes, layer) => hashAt(hashes, layer, (within >> layer) ^ 1));

    const places: [number, number][] = [];
    for (
      let [count, at, first] = [pieceCount(size), index, 0];
      count > 1;
      first += count, count = Math.ceil(count / 2), at >>= 1
    )
      places.push([(first + (at ^ 1)) * HASH_BYTES, (at ^ 1) < count ? HASH_BYTES : 0]);
    const stored = places.length > 0 ? await readParts(this.#fileOf(infohash) + TREE, places) : [];
    const upper = stored.map((hash, up) => (hash.length === HASH_BYTES ? hash : paddingAt(PIECE_LAYER + up)));
    return {
      leaf: piece.subarray(within * LEAF_BYTES, (within + 1) * LEAF_BYTES),
      uncles: [...lower, ...upper],
    };
  }

  #fileOf(infohash: Uint8Array): string {
    return join(this.#path, toHex(infohash));
  }
}

async function readParts(path: string, parts: [position: number, length: number][]): Promise<Uint8Array[]> {
  const file = await open(path);
  try {
    return await Promise.all(
      parts.map(async ([position, length]) => {
        const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
        return buffer.subarray(0, bytesRead);
      }),
    );
  } finally {
    await file.close();
  }
}
