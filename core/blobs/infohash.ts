// The canonical BitTorrent v2 object (BEP 52): one file named "payload", 256 KiB pieces, no optional
// fields. Any bytes thus have exactly one infohash.
import { createHash } from 'node:crypto';
import { FreeholdError } from '../node/errors.ts';
import { joinBytes, toUtf8 } from '../protocol/bytes.ts';

const LEAF_BYTES = 16 * 1024;
const PIECE_BYTES = 256 * 1024;

const sha256 = (...parts: Uint8Array[]): Uint8Array =>
  parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest();

/** The root of the file's Merkle tree, whose leaves are padded with zero hashes to a power of two. */
function piecesRoot(content: Uint8Array): Uint8Array {
  let layer: Uint8Array[] = [];
  for (let at = 0; at < content.length; at += LEAF_BYTES)
    layer.push(sha256(content.subarray(at, at + LEAF_BYTES)));
  let padding: Uint8Array = new Uint8Array(32);
  while (layer.length > 1) {
    const below = layer;
    layer = below.flatMap((left, i) => (i % 2 === 0 ? [sha256(left, below[i + 1] ?? padding)] : []));
    padding = sha256(padding, padding);
  }
  if (!layer[0]) throw new FreeholdError('REQUEST_INVALID', 'An empty object has no infohash.');
  return layer[0];
}

export function infohashOf(content: Uint8Array): Uint8Array {
  return sha256(
    joinBytes(
      toUtf8(`d9:file treed7:payloadd0:d6:lengthi${content.length}e11:pieces root32:`),
      piecesRoot(content),
      toUtf8(`eee12:meta versioni2e4:name7:payload12:piece lengthi${PIECE_BYTES}ee`),
    ),
  );
}
