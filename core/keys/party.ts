import { sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { digest, keyedDigest } from '../protocol/hash.ts';
import { PUBLICATION, type Publication } from '../protocol/manifest.ts';
import type { KeyPair } from '../protocol/signature.ts';

/** The keys that the executors of one party share, and those of no other have. */
export class Party {
  readonly name: string;
  /** Seals the description of a deployment. */
  readonly releaseKey: Uint8Array;
  /** A bearer token that each of them accepts, so that a client may turn to any. */
  readonly apiToken: Uint8Array;
  readonly #secret: Uint8Array;

  constructor(name: string, secret: Uint8Array) {
    this.name = name;
    this.#secret = secret;
    this.releaseKey = digest('circle key', secret, toUtf8('releases'));
    this.apiToken = digest('circle key', secret, toUtf8('api'));
  }

  publish(infohash: Uint8Array, by: KeyPair): Publication {
    const signature = PUBLICATION.sign(infohash, by);
    return { by: { signer: by.publicKey, signature }, mark: this.#markOf(infohash) };
  }

  /** By its secret and not by its name, which another could have had before it came. */
  hasPublished({ infohash, publication }: { infohash: Uint8Array; publication: Publication }): boolean {
    const { by, mark } = publication;
    return sameBytes(mark, this.#markOf(infohash)) && PUBLICATION.isSigned(infohash, by.signer, by.signature);
  }

  #markOf(infohash: Uint8Array): Uint8Array {
    return keyedDigest('party mark', this.#secret, infohash);
  }
}
