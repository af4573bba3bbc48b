import sodium from 'sodium-native';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes, toUtf8 } from '../protocol/bytes.ts';
import { decode, encode, fixed, type Infer, oneOf, struct } from '../protocol/codec.ts';
import type { Keyring } from '../protocol/dossier.ts';
import { digest } from '../protocol/hash.ts';
import { box, type BoxKeys, KEY_BYTES, openSealedBox, sealBox, unbox } from './cipher.ts';
import { runKeys, type RunKeys } from './run-keys.ts';

/** Opens keyrings, and nothing else. The secret of `structure` derives from that of `payloads`. */
export const readerSecret = struct({
  reach: oneOf('reach', ['payloads', 'structure']),
  secret: fixed(KEY_BYTES),
});
export type ReaderSecret = Infer<typeof readerSecret>;
export type Reach = ReaderSecret['reach'];
type Wrap = Keyring['keys']['wraps'][number];

export const derive = (secret: Uint8Array, purpose: string): Uint8Array =>
  digest('circle key', secret, toUtf8(purpose));

export function structureOnly({ reach, secret }: ReaderSecret): ReaderSecret {
  return { reach: 'structure', secret: reach === 'structure' ? secret : derive(secret, 'structure') };
}

interface Generation {
  /** A plain secret key, so that this second wrap costs an executor no operation on a curve. */
  structure: { name: Uint8Array; key: Uint8Array };
  payloads: BoxKeys;
}

function generationOf(given: ReaderSecret): Generation {
  const { secret } = structureOnly(given);
  const payloads = { publicKey: new Uint8Array(KEY_BYTES), secretKey: new Uint8Array(KEY_BYTES) };
  if (given.reach === 'payloads')
    sodium.crypto_box_seed_keypair(payloads.publicKey, payloads.secretKey, given.secret);
  return { structure: { name: derive(secret, 'name'), key: derive(secret, 'key') }, payloads };
}

/** Gets the keys of a run out of its keyring, as far as its secrets reach. It has one for each generation. */
export class KeyReader {
  readonly reach: Reach;
  readonly #generations: Generation[];

  constructor(given: ReaderSecret) {
    this.reach = given.reach;
    this.#generations = [generationOf(given)];
  }

  get generation(): number {
    return this.#generations.length - 1;
  }

  rotate(secret: Uint8Array): void {
    this.#generations.push(generationOf({ reach: this.reach, secret }));
  }

  unwrap(keyring: Keyring | null): RunKeys {
    if (this.reach === 'structure') return this.unwrapStructure(keyring);
    const { wrap, generation } = this.#wrapIn(keyring, ({ payloads }) => payloads.publicKey);
    const plain = openSealedBox(wrap.box, generation.payloads);
    if (!plain) throw notHere();
    return decode(runKeys, plain);
  }

  /** The keys to the blocks alone, which are much cheaper to get. */
  unwrapStructure(keyring: Keyring | null): RunKeys {
    const { wrap, generation } = this.#wrapIn(keyring, ({ structure }) => structure.name);
    return decode(runKeys, unbox(wrap.box, generation.structure.key, wrap.to));
  }

  /** One for each reach. Neither has the writers' keys, so that nobody else can extend an epoch. */
  protected wrapsOf(keys: RunKeys): Wrap[] {
    const without = (dropped: object): Uint8Array =>
      encode(
        runKeys,
        keys.map((each) => ({ ...each, writer: null, ...dropped })),
      );
    const { structure, payloads } = this.#generations.at(-1) as Generation;
    return [
      { to: payloads.publicKey, box: sealBox(without({}), payloads.publicKey) },
      { to: structure.name, box: box(without({ payloads: null }), structure.key, structure.name) },
    ];
  }

  #wrapIn(
    keyring: Keyring | null,
    nameOf: (of: Generation) => Uint8Array,
  ): { wrap: Wrap; generation: Generation } {
    for (const generation of this.#generations) {
      const wrap = keyring?.keys.wraps.find(({ to }) => sameBytes(to, nameOf(generation)));
      if (wrap) return { wrap, generation };
    }
    throw notHere();
  }
}

const notHere = (): FreeholdError =>
  new FreeholdError('KEY_UNAVAILABLE', 'The keys of the run have not reached this node.');
