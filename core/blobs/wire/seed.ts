import { open, type FileHandle } from 'node:fs/promises';
import { FreeholdError } from '../../node/errors.ts';
import { sameBytes } from '../../protocol/bytes.ts';
import type { Layout } from '../infohash.ts';
import {
  hashAt,
  heightOf,
  layersOfPiece,
  layersOver,
  PIECE_BYTES,
  PIECE_LAYER,
  pieceCount,
  pieceSize,
} from '../merkle.ts';
import type { HashRange } from './peer-wire.ts';

export const MAX_HASHES_PER_REQUEST = 512;

const upperLayers = new WeakMap<Layout, Uint8Array[]>();

/** A whole object on disk, open for one peer to read. */
export class Seed {
  readonly layout: Layout;
  readonly #file: FileHandle;
  /** Peers ask for a piece block by block, so the last one read is kept. */
  #last: { index: number; piece: Uint8Array } | undefined;

  private constructor(file: FileHandle, layout: Layout) {
    this.#file = file;
    this.layout = layout;
  }

  static async open(path: string, layout: Layout): Promise<Seed> {
    return new Seed(await open(path), layout);
  }

  /** A whole piece's worth of bytes: past the end of the file they are zero, as libtorrent expects. */
  async piece(index: number): Promise<Uint8Array> {
    if (this.#last?.index === index) return this.#last.piece;
    const piece = await this.read(index, PIECE_BYTES);
    this.#last = { index, piece };
    return piece;
  }

  /** A piece, padded with zeros to `length`. */
  async read(index: number, length: number): Promise<Uint8Array> {
    const piece = Buffer.allocUnsafe(length);
    const { bytesRead } = await this.#file.read(piece, 0, length, index * PIECE_BYTES);
    if (bytesRead !== pieceSize(this.layout.size, index))
      throw new FreeholdError('BLOB_UNAVAILABLE', 'A blob has changed size.');
    return piece.fill(0, bytesRead);
  }

  /** The answer to a hash request, or undefined if it asks for what the tree does not have. */
  async hashes({ root, layer, index, count, proofLayers }: HashRange): Promise<Uint8Array[] | undefined> {
    const height = heightOf(this.layout.size);
    const span = Math.log2(count);
    const fits = layer + proofLayers < height && index + count <= 2 ** (height - layer);
    if (
      !fits ||
      !Number.isInteger(span) ||
      count > MAX_HASHES_PER_REQUEST ||
      index % count !== 0 ||
      !sameBytes(root, this.layout.root)
    ) {
      return undefined;
    }
    const withinPieces = new Map<number, Uint8Array[]>();
    const hashes: Uint8Array[] = [];
    for (let i = index; i < index + count; i++) hashes.push(await this.#node(layer, i, withinPieces));
    // The layers that the hashes themselves determine count towards the proof, but are not sent.
    for (let up = span; up <= proofLayers; up++)
      hashes.push(await this.#node(layer + up, (index >> up) ^ 1, withinPieces));
    return hashes;
  }

  close(): Promise<void> {
    return this.#file.close();
  }

  async #node(layer: number, index: number, withinPieces: Map<number, Uint8Array[]>): Promise<Uint8Array> {
    const { size, pieceHashes } = this.layout;
    if (layer >= PIECE_LAYER) {
      const layers =
        upperLayers.get(this.layout) ?? layersOver(pieceHashes, PIECE_LAYER, heightOf(size) - PIECE_LAYER);
      upperLayers.set(this.layout, layers);
      return hashAt(layers[layer - PIECE_LAYER] ?? pieceHashes, layer, index);
    }
    const perPiece = 2 ** (PIECE_LAYER - layer);
    const piece = Math.floor(index / perPiece);
    if (piece < pieceCount(size) && !withinPieces.has(piece)) {
      withinPieces.set(
        piece,
        layersOfPiece((await this.piece(piece)).subarray(0, pieceSize(size, piece)), size),
      );
    }
    return hashAt(withinPieces.get(piece)?.[layer] ?? new Uint8Array(), layer, index % perPiece);
  }
}
