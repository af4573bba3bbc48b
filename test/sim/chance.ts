/** All the randomness of one simulation. */
export class Chance {
  #state: number;

  constructor(seed: number) {
    this.#state = Math.imul(seed + 1, 0x2c1b3c6d);
  }

  /** In [0, 1): a Weyl sequence through MurmurHash3's finalizer. */
  next() {
    let bits = (this.#state = (this.#state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  }

  /** Both ends included. */
  between(low: number, high: number) {
    return low + Math.floor(this.next() * (high - low + 1));
  }

  happens(probability: number) {
    return this.next() < probability;
  }

  /** Undefined only if there is nothing to pick. */
  pick<T>(items: readonly T[]) {
    return items[this.between(0, items.length - 1)] as T;
  }

  some<T>(items: readonly T[]) {
    return items.filter(() => this.happens(0.5));
  }

  bytes(count: number) {
    return Uint8Array.from({ length: count }, () => this.between(0, 255));
  }
}
