import type { PeerId } from '../node/peers.ts';
import { fromHex } from '../protocol/bytes.ts';
import { sorted } from '../protocol/codec.ts';
import type { Endorsement, Statement } from '../protocol/signature.ts';

/** Collects the members' signatures on one statement, and leaves out those that are not theirs. */
export class Tally<T> {
  readonly #kind: Statement<T>;
  readonly #value: T;
  readonly #given = new Map<PeerId, Endorsement>();

  constructor(kind: Statement<T>, value: T) {
    this.#kind = kind;
    this.#value = value;
  }

  get size(): number {
    return this.#given.size;
  }

  get signatures(): Endorsement[] {
    return sorted(this.#given.values(), ({ signer }) => signer);
  }

  count(signature: Uint8Array | null, from: PeerId): boolean {
    const signer = fromHex(from);
    if (!signature || !this.#kind.isSigned(this.#value, signer, signature)) return false;
    this.#given.set(from, { signer, signature });
    return true;
  }
}
