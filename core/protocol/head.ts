// Hypercore's keys, trees and signatures, checked without a store. This mirrors Hypercore's own
// formats for one-signer cores, and a test holds it to the library.
import crypto from 'hypercore-crypto';
import { joinBytes, sameBytes } from './bytes.ts';
import { encode, type Infer, struct, uint, uint64 } from './codec.ts';
import { hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import { publicKey, signature } from './signature.ts';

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

export function verifyHead(coreKey: Uint8Array, head: SignedHead): void {
  const signed = joinBytes(
    TREE,
    coreKey,
    head.treeHash,
    encode(uint64, head.length),
    encode(uint64, head.fork),
  );
  if (!sameBytes(coreKeyOf(head.signer), coreKey) || !crypto.verify(signed, head.signature, head.signer)) {
    throw new ProtocolError('SIGNATURE_INVALID', "The head is not signed by the core's key.");
  }
}

interface Subtree {
  index: number;
  size: number;
  hash: Uint8Array;
  leaves: number;
}

/** Recomputes a core's tree hash block by block, in logarithmic memory. */
export class TreeHasher {
  readonly #roots: Subtree[] = [];
  length = 0;

  add(block: Uint8Array): void {
    let right: Subtree = {
      index: 2 * this.length++,
      size: block.length,
      hash: crypto.data(block),
      leaves: 1,
    };
    for (let left = this.#roots.at(-1); left?.leaves === right.leaves; left = this.#roots.at(-1)) {
      this.#roots.pop();
      right = {
        index: (left.index + right.index) / 2,
        size: left.size + right.size,
        hash: crypto.parent(left, right),
        leaves: 2 * left.leaves,
      };
    }
    this.#roots.push(right);
  }

  hash(): Uint8Array {
    return crypto.tree(this.#roots);
  }
}
