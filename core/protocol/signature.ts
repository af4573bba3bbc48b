import crypto from 'hypercore-crypto';
import { toHex } from './bytes.ts';
import { type Codec, encode, fixed, type Infer, set, struct } from './codec.ts';
import { digest, type Domain } from './hash.ts';
import { Recent } from './recent.ts';

export interface KeyPair {
  publicKey: Uint8Array;
  secretKey: Uint8Array;
}

export const MAX_PARTIES = 256;

export const publicKey = fixed(32);
export const signature = fixed(64);
export const publicKeys = set(publicKey, MAX_PARTIES, (key) => key);

export const endorsement = struct({ signer: publicKey, signature });
export type Endorsement = Infer<typeof endorsement>;
export const endorsements = set(endorsement, MAX_PARTIES, ({ signer }) => signer);

export function keyPairFromSeed(seed: Uint8Array): KeyPair {
  return crypto.keyPair(seed);
}

const REMEMBERED_SIGNATURES = 4096;
const verified = new Recent<true>(REMEMBERED_SIGNATURES);

/** Ed25519 over the message's digest in `domain`. */
export function sign(domain: Domain, message: Uint8Array, keyPair: KeyPair): Uint8Array {
  return crypto.sign(digest(domain, message), keyPair.secretKey);
}

export function isSigned(domain: Domain, message: Uint8Array, by: Endorsement): boolean {
  return verifies(digest(domain, message), by);
}

/** A takeover shows the same certificate for each of its runs, and the same head from each witness. */
export function verifies(message: Uint8Array, { signer, signature: signed }: Endorsement): boolean {
  const name = `${toHex(signer)} ${toHex(signed)} ${toHex(message)}`;
  if (verified.get(name)) return true;
  if (!crypto.verify(message, signed, signer)) return false;
  verified.set(name, true);
  return true;
}

/** One kind of thing that parties sign: its domain and its encoding, bound together once. */
export interface Statement<T> {
  sign(value: T, keyPair: KeyPair): Uint8Array;
  isSigned(value: T, signer: Uint8Array, signature: Uint8Array): boolean;
}

export function statement<T>(domain: Domain, codec: Codec<T>): Statement<T> {
  return {
    sign: (value, keyPair) => sign(domain, encode(codec, value), keyPair),
    isSigned: (value, signer, signature) => isSigned(domain, encode(codec, value), { signer, signature }),
  };
}
