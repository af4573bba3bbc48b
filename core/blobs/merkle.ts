// The Merkle tree of a BitTorrent v2 file (BEP 52): SHA-256 over 16 KiB leaves, padded with zero hashes to
// a power of two. Hashes lie side by side in one buffer, which keeps the layers of a large file small.
import { hash } from 'node:crypto';

export const HASH_BYTES = 32;
export const LEAF_BYTES = 16 * 1024;
export const PIECE_BYTES = 256 * 1024;
/** Counted from the leaves: the layer in which a hash covers one piece. */
export const PIECE_LAYER = 4;

export const sha256 = (bytes: Uint8Array): Buffer => hash('sha256', bytes, 'buffer');
export const pieceCount = (size: number): number => Math.ceil(size / PIECE_BYTES);
export const pieceSize = (size: number, index: number): number =>
  Math.min(PIECE_BYTES, size - index * PIECE_BYTES);

/** How many layers lie above `count` hashes. */
export const heightOver = (count: number): number => Math.ceil(Math.log2(count));
export const heightOf = (size: number): number => heightOver(Math.ceil(size / LEAF_BYTES));

/** By layer: the hash of a subtree that lies wholly past the end of the file. */
const PADDING: Uint8Array[] = [new Uint8Array(HASH_BYTES)];

export function paddingAt(layer: number): Uint8Array {
  return (PADDING[layer] ??= sha256(Buffer.concat([paddingAt(layer - 1), paddingAt(layer - 1)])));
}

export function hashAt(hashes: Uint8Array, layer: number, index: number): Uint8Array {
  const start = index * HASH_BYTES;
  return start < hashes.length ? hashes.subarray(start, start + HASH_BYTES) : paddingAt(layer);
}

/** The given layer, and `height` more above it. */
export function layersOver(hashes: Uint8Array, layer: number, height: number): Uint8Array[] {
  if (height === 0) return [hashes];
  const above = new Uint8Array(Math.ceil(hashes.length / HASH_BYTES / 2) * HASH_BYTES);
  const pair = new Uint8Array(2 * HASH_BYTES);
  for (let index = 0; index < above.length / HASH_BYTES; index++) {
    pair.set(hashAt(hashes, layer, 2 * index));
    pair.set(hashAt(hashes, layer, 2 * index + 1), HASH_BYTES);
    above.set(sha256(pair), index * HASH_BYTES);
  }
  return [hashes, ...layersOver(above, layer + 1, height - 1)];
}

/** The layers within one piece of a file of `size` bytes. A file of one piece may have fewer. */
export function layersOfPiece(piece: Uint8Array, size: number): Uint8Array[] {
  const leaves = new Uint8Array(Math.ceil(piece.length / LEAF_BYTES) * HASH_BYTES);
  for (let at = 0; at < piece.length; at += LEAF_BYTES) {
    leaves.set(sha256(piece.subarray(at, at + LEAF_BYTES)), (at / LEAF_BYTES) * HASH_BYTES);
  }
  return layersOver(leaves, 0, Math.min(PIECE_LAYER, heightOf(size)));
}

const top = (layers: Uint8Array[]): Uint8Array => layers.at(-1) as Uint8Array;

export function hashPiece(piece: Uint8Array, size: number): Uint8Array {
  return top(layersOfPiece(piece, size));
}

export function rootOf(pieceHashes: Uint8Array): Uint8Array {
  return top(layersOver(pieceHashes, PIECE_LAYER, heightOver(pieceHashes.length / HASH_BYTES)));
}

/** The root that a hash at this place in its layer leads to, given the hash beside it in each layer upwards. */
export function rootFrom(start: Uint8Array, index: number, uncles: Uint8Array[]): Uint8Array {
  return uncles.reduce(
    (hash, uncle, up) =>
      sha256(Buffer.concat(Math.floor(index / 2 ** up) % 2 ? [uncle, hash] : [hash, uncle])),
    start,
  );
}
