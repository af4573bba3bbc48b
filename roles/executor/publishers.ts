import type { Circle } from '../../core/coordination/circle.ts';
import type { Party } from '../../core/keys/party.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Publication } from '../../core/protocol/manifest.ts';

type Published = { infohash: Uint8Array; publication: Publication };

/** Whose step code this executor runs: never another party's, and of its own party's those that its config lists. */
export class Publishers {
  readonly #circle: Circle;
  readonly #party: Party;
  readonly #listed: string[];
  readonly #own = new WeakSet<Publication>();

  /** With none listed, every executor of the party is trusted. */
  constructor(circle: Circle, party: Party, listed: string[]) {
    this.#circle = circle;
    this.#party = party;
    this.#listed = listed;
  }

  isForeign(bundle: Published): boolean {
    // Every delivery asks.
    if (!this.#own.has(bundle.publication) && this.#party.hasPublished(bundle))
      this.#own.add(bundle.publication);
    return !this.#own.has(bundle.publication);
  }

  trusts(bundle: Published): boolean {
    const { signer } = bundle.publication.by;
    const isNamed = (name: string): boolean =>
      name.toLowerCase() === toHex(signer) || name === this.#circle.nameOf(signer);
    return !this.isForeign(bundle) && (this.#listed.length === 0 || this.#listed.some(isNamed));
  }

  assertTrusted(bundle: Published): void {
    if (this.trusts(bundle)) return;
    const name = this.#circle.nameOf(bundle.publication.by.signer);
    throw new FreeholdError(
      'PUBLISHER_UNTRUSTED',
      `The bundle is published by ${name}, which is not among this executor's executor.publishers.`,
    );
  }

  publish(infohash: Uint8Array): Publication {
    return this.#party.publish(infohash, this.#circle.keyPair);
  }
}
