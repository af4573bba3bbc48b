import { randomInt } from 'node:crypto';
import { HASH_BYTES } from './merkle.ts';

/** With a million members, one stranger in 90,000 passes. With ten million, one in 25. */
const FILTER_BYTES = 8 * 1024 * 1024;
const PROBES = 4;
const STRETCH_BYTES = HASH_BYTES / PROBES;

/**
 * A Bloom filter of fixed size. Infohashes are uniform already, so its probes are parts of them. Each filter
 * picks its own parts, so that a stranger that passes one is unlikely to pass the next.
 */
export class InfohashFilter {
  readonly #bits = Buffer.alloc(FILTER_BYTES);
  readonly #offsets = Array.from(
    { length: PROBES },
    (_, probe) => probe * STRETCH_BYTES + randomInt(STRETCH_BYTES - Uint32Array.BYTES_PER_ELEMENT + 1),
  );

  add(infohash: Uint8Array): void {
    for (const [at, mask] of this.#probes(infohash)) this.#bits[at] = this.#bits.readUInt8(at) | mask;
  }

  /** Never false for one that was added. */
  mayHave(infohash: Uint8Array): boolean {
    return this.#probes(infohash).every(([at, mask]) => (this.#bits.readUInt8(at) & mask) !== 0);
  }

  #probes({ buffer, byteOffset, length }: Uint8Array): [at: number, mask: number][] {
    const view = new DataView(buffer, byteOffset, length);
    return this.#offsets
      .map((offset) => view.getUint32(offset))
      .map((word) => [(word >>> 3) % FILTER_BYTES, 1 << (word & 7)]);
  }
}
