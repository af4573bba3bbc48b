import sodium from 'sodium-native';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { decode, encode } from '../protocol/codec.ts';
import { KEYRING, type Keyring } from '../protocol/dossier.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { digest } from '../protocol/hash.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { KEY_BYTES } from './cipher.ts';
import { runKeys, type RunKeys } from './run-keys.ts';

const SEALED_BOX_BYTES = 48;

/** The keys that all of a circle's executors share, and no witness has. */
export class Keyholder {
  /** Hashes hook tokens, so that they can be claimed and looked up without being shown. */
  readonly hookKey: Uint8Array;
  /** Seals the description of a deployment. */
  readonly releaseKey: Uint8Array;
  /** Makes the handles of timers, and the secrets of wake services' webhooks. */
  readonly wakeKey: Uint8Array;
  /** A bearer token that every executor accepts, so that a client may turn to any of them. */
  readonly apiToken: Uint8Array;
  readonly #box = { publicKey: new Uint8Array(KEY_BYTES), secretKey: new Uint8Array(KEY_BYTES) };

  constructor(secret: Uint8Array) {
    const derive = (purpose: string): Uint8Array => digest('circle key', secret, toUtf8(purpose));
    this.hookKey = derive('hooks');
    this.releaseKey = derive('releases');
    this.wakeKey = derive('wakes');
    this.apiToken = derive('api');
    sodium.crypto_box_seed_keypair(this.#box.publicKey, this.#box.secretKey, derive('wraps'));
  }

  /** Leaves out the writers' keys, so that nobody else can extend an epoch. */
  wrap(keys: RunKeys, epoch: EpochId, executor: KeyPair): Keyring {
    const plain = encode(
      runKeys,
      keys.map((each) => ({ ...each, writer: null })),
    );
    const box = new Uint8Array(plain.length + SEALED_BOX_BYTES);
    sodium.crypto_box_seal(box, plain, this.#box.publicKey);
    const wrapped = { epoch, erased: keys[0]?.payloads === null, wraps: [{ to: this.#box.publicKey, box }] };
    return { keys: wrapped, signer: executor.publicKey, signature: KEYRING.sign(wrapped, executor) };
  }

  unwrap(keyring: Keyring | null): RunKeys {
    const { publicKey, secretKey } = this.#box;
    const box = keyring?.keys.wraps.find(({ to }) => sameBytes(to, publicKey))?.box;
    const plain = box && box.length > SEALED_BOX_BYTES && new Uint8Array(box.length - SEALED_BOX_BYTES);
    if (plain && sodium.crypto_box_seal_open(plain, box, publicKey, secretKey)) return decode(runKeys, plain);
    throw new FreeholdError('KEY_UNAVAILABLE', 'The keys of the run have not reached this node.');
  }
}
