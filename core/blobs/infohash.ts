// The canonical BitTorrent v2 object (BEP 52): one file named "payload", 256 KiB pieces, no optional
// fields. Any bytes thus have exactly one infohash.
import { FreeholdError } from '../node/errors.ts';
import { joinBytes, sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { HASH_BYTES, hashPiece, PIECE_BYTES, rootOf, sha256 } from './merkle.ts';

/** 262,144 pieces, whose hashes take 8 MiB. */
export const MAX_BLOB_BYTES = 64 * 1024 ** 3;
/** A canonical info dictionary has about 150 bytes. */
export const MAX_INFO_BYTES = 256;

export interface Info {
  size: number;
  root: Uint8Array;
}

/** All that is needed to serve an object, or to check any piece of it. */
export interface Layout extends Info {
  infohash: Uint8Array;
  pieceHashes: Uint8Array;
}

export function encodeInfo({ size, root }: Info): Uint8Array {
  return joinBytes(
    toUtf8(`d9:file treed7:payloadd0:d6:lengthi${size}e11:pieces root32:`),
    root,
    toUtf8(`eee12:meta versioni2e4:name7:payload12:piece lengthi${PIECE_BYTES}ee`),
  );
}

export function decodeInfo(encoded: Uint8Array): Info {
  const [lead, digits] =
    /^.*?6:lengthi([1-9]\d{0,14})e11:pieces root32:/s.exec(Buffer.from(encoded).toString('latin1')) ?? [];
  const info = lead && { size: Number(digits), root: encoded.slice(lead.length, lead.length + HASH_BYTES) };
  if (!info || !sameBytes(encodeInfo(info), encoded)) throw notCanonical();
  assertWithinLimit(info.size);
  return info;
}

export const notCanonical = (): FreeholdError =>
  new FreeholdError(
    'FORMAT_UNSUPPORTED',
    'The torrent is not a canonical object: one file named "payload", v2 only, in 256 KiB pieces.',
  );

export function assertWithinLimit(size: number): void {
  if (size > MAX_BLOB_BYTES)
    throw new FreeholdError('LIMIT_EXCEEDED', `A blob may have at most ${MAX_BLOB_BYTES} bytes.`);
}

export function layoutFrom(size: number, pieceHashes: Uint8Array): Layout {
  const root = rootOf(pieceHashes);
  return { size, root, pieceHashes, infohash: sha256(encodeInfo({ size, root })) };
}

/** Hashes an object as it flows past, holding at most one piece of it. */
export class LayoutHasher {
  readonly #pieceHashes: Uint8Array[] = [];
  #piece = Buffer.alloc(0);
  size = 0;

  update(chunk: Uint8Array): this {
    assertWithinLimit(this.size + chunk.length);
    for (let rest = chunk; rest.length > 0;) {
      const filled = this.size % PIECE_BYTES;
      const taken = rest.subarray(0, PIECE_BYTES - filled);
      this.size += taken.length;
      rest = rest.subarray(taken.length);
      const isWhole = taken.length === PIECE_BYTES;
      if (!isWhole) this.#keep(taken, filled);
      if (this.size % PIECE_BYTES === 0)
        this.#pieceHashes.push(hashPiece(isWhole ? taken : this.#piece, this.size));
    }
    return this;
  }

  async *tap(content: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of content) {
      this.update(chunk);
      yield chunk;
    }
  }

  finish(): Layout {
    const { size } = this;
    if (size === 0) throw new FreeholdError('REQUEST_INVALID', 'An empty object has no infohash.');
    const tail = this.#piece.subarray(0, size % PIECE_BYTES);
    const pieceHashes = Buffer.concat(
      tail.length > 0 ? [...this.#pieceHashes, hashPiece(tail, size)] : this.#pieceHashes,
    );
    return layoutFrom(size, pieceHashes);
  }

  #keep(bytes: Uint8Array, at: number): void {
    if (this.#piece.length === 0) this.#piece = Buffer.allocUnsafe(PIECE_BYTES);
    this.#piece.set(bytes, at);
  }
}

export async function layoutOf(content: AsyncIterable<Uint8Array>): Promise<Layout> {
  const hasher = new LayoutHasher();
  for await (const chunk of content) hasher.update(chunk);
  return hasher.finish();
}

export function infohashOf(content: Uint8Array): Uint8Array {
  return new LayoutHasher().update(content).finish().infohash;
}
