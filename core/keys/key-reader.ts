import sodium from 'sodium-native';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { decode, encode, fixed, type Infer, oneOf, struct } from '../protocol/codec.ts';
import type { Keyring } from '../protocol/dossier.ts';
import { digest } from '../protocol/hash.ts';
import { box, KEY_BYTES, unbox } from './cipher.ts';
import { runKeys, type RunKeys } from './run-keys.ts';

const SEALED_BOX_BYTES = 48;

/** Opens keyrings, and nothing else. The secret of `structure` derives from that of `payloads`. */
export const readerSecret = struct({
  reach: oneOf('reach', ['payloads', 'structure']),
  secret: fixed(KEY_BYTES),
});
export type ReaderSecret = Infer<typeof readerSecret>;
export type Reach = ReaderSecret['reach'];
type Wrap = Keyring['keys']['wraps'][number];

const derive = (secret: Uint8Array, purpose: string): Uint8Array =>
  digest('circle key', secret, toUtf8(purpose));

export function structureOnly({ reach, secret }: ReaderSecret): ReaderSecret {
  return { reach: 'structure', secret: reach === 'structure' ? secret : derive(secret, 'structure') };
}

/** Gets the keys of a run out of its keyring, as far as one secret reaches. */
export class KeyReader {
  readonly reach: Reach;
  /** A plain secret key, so that this second wrap costs an executor no operation on a curve. */
  readonly #structure: { name: Uint8Array; key: Uint8Array };
  readonly #box = { publicKey: new Uint8Array(KEY_BYTES), secretKey: new Uint8Array(KEY_BYTES) };

  constructor(given: ReaderSecret) {
    const { secret } = structureOnly(given);
    this.reach = given.reach;
    this.#structure = { name: derive(secret, 'name'), key: derive(secret, 'key') };
    if (given.reach === 'payloads')
      sodium.crypto_box_seed_keypair(this.#box.publicKey, this.#box.secretKey, given.secret);
  }

  unwrap(keyring: Keyring | null): RunKeys {
    if (this.reach === 'structure') return this.unwrapStructure(keyring);
    const { publicKey, secretKey } = this.#box;
    const sealed = wrapFor(publicKey, keyring);
    const plain = sealed.length > SEALED_BOX_BYTES && new Uint8Array(sealed.length - SEALED_BOX_BYTES);
    if (plain && sodium.crypto_box_seal_open(plain, sealed, publicKey, secretKey))
      return decode(runKeys, plain);
    throw notHere();
  }

  /** The keys to the blocks alone, which are much cheaper to get. */
  unwrapStructure(keyring: Keyring | null): RunKeys {
    const { name, key } = this.#structure;
    return decode(runKeys, unbox(wrapFor(name, keyring), key, name));
  }

  /** One for each reach. Neither has the writers' keys, so that nobody else can extend an epoch. */
  protected wrapsOf(keys: RunKeys): Wrap[] {
    const without = (dropped: object): Uint8Array =>
      encode(
        runKeys,
        keys.map((each) => ({ ...each, writer: null, ...dropped })),
      );
    const plain = without({});
    const sealed = new Uint8Array(plain.length + SEALED_BOX_BYTES);
    sodium.crypto_box_seal(sealed, plain, this.#box.publicKey);
    const { name, key } = this.#structure;
    return [
      { to: this.#box.publicKey, box: sealed },
      { to: name, box: box(without({ payloads: null }), key, name) },
    ];
  }
}

const notHere = (): FreeholdError =>
  new FreeholdError('KEY_UNAVAILABLE', 'The keys of the run have not reached this node.');

function wrapFor(name: Uint8Array, keyring: Keyring | null): Uint8Array {
  const wrap = keyring?.keys.wraps.find(({ to }) => sameBytes(to, name));
  if (!wrap) throw notHere();
  return wrap.box;
}
