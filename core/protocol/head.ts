// Hypercore's keys and signatures, checked without a store. This mirrors Hypercore's own
// formats for one-signer cores, and a test holds it to the library.
import crypto from 'hypercore-crypto';
import { joinBytes, sameBytes } from './bytes.ts';
import { encode, type Infer, struct, uint, uint64 } from './codec.ts';
import { hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import { type KeyPair, publicKey, signature, verifies } from './signature.ts';
import type { Cut } from './tree.ts';

const [TREE] = crypto.namespace('hypercore', [0]);
const [MANIFEST] = crypto.namespace('hypercore', [3]);
const [SIGNER_NAMESPACE] = crypto.namespace('hypercore', [4]);
// Version 1, no flags, BLAKE2b, a quorum of one, one signer, Ed25519.
const ONE_SIGNER = Uint8Array.of(1, 0, 0, 1, 1, 0);

/** What a core's writer signed: these `length` blocks, and no others, are the core. */
export const signedHead = struct({
  signer: publicKey,
  fork: uint,
  length: uint,
  treeHash: hash32,
  signature,
});
export type SignedHead = Infer<typeof signedHead>;

export function coreKeyOf(signer: Uint8Array): Uint8Array {
  return crypto.hash([MANIFEST, ONE_SIGNER, SIGNER_NAMESPACE, signer]);
}

function signable(coreKey: Uint8Array, { treeHash, length, fork }: Cut & { fork: number }): Uint8Array {
  return joinBytes(TREE, coreKey, treeHash, encode(uint64, length), encode(uint64, fork));
}

/** The signature that Hypercore made when the core had this length. It keeps only the newest. */
export function signHead({ length, treeHash }: Cut, writer: KeyPair, fork = 0): SignedHead {
  const signed = signable(coreKeyOf(writer.publicKey), { length, treeHash, fork });
  const signature = crypto.sign(signed, writer.secretKey);
  return { signer: writer.publicKey, fork, length, treeHash, signature };
}

export function verifyHead(coreKey: Uint8Array, head: SignedHead): void {
  const signed = signable(coreKey, head);
  if (!sameBytes(coreKeyOf(head.signer), coreKey) || !verifies(signed, head)) {
    throw new ProtocolError('SIGNATURE_INVALID', "The head is not signed by the core's key.");
  }
}
