// An attestation log (§11) is a Hypercore of claims that each verify by themselves. It adds only that its operator had
// each at a place and a time, and cannot take that back unseen.
import { sameBytes } from './bytes.ts';
import { bytes, decode, type Infer, oneOf, optional, struct, uint, versioned } from './codec.ts';
import { coreKeyOf, signedHead, verifyHead } from './head.ts';
import { inclusion, verifyInclusion } from './inclusion.ts';
import { ProtocolError } from './protocol-error.ts';
import { TreeHasher } from './tree.ts';

export const MAX_CLAIM_BYTES = 4 * 1024 * 1024;

/** One block of the log. */
export const logEntry = versioned(
  'attestation',
  1,
  struct({
    atMs: uint,
    kind: oneOf('kind of claim', ['receipt', 'custody', 'publication']),
    content: bytes(MAX_CLAIM_BYTES),
  }),
);
export type LogEntry = Infer<typeof logEntry>;

export const logProof = versioned(
  'proof of attestation',
  1,
  struct({
    head: signedHead,
    index: uint,
    block: bytes(MAX_CLAIM_BYTES + 64),
    inclusion,
    /** The subtrees of an earlier head, and those that have been added since. */
    since: optional(struct({ head: signedHead, consistency: inclusion })),
  }),
);
export type LogProof = Infer<typeof logProof>;

export function verifyLogProof({ head, index, block, since, ...proof }: LogProof): LogEntry {
  const logKey = coreKeyOf(head.signer);
  verifyHead(logKey, head);
  verifyInclusion(head, index, [block], proof.inclusion);
  if (since) {
    verifyHead(logKey, since.head);
    const tree = TreeHasher.from(since.head.length, since.consistency.before);
    const isConsistent =
      sameBytes(tree.hash(), since.head.treeHash) &&
      sameBytes(tree.grow(head.length, since.consistency.after).hash(), head.treeHash);
    if (!isConsistent)
      throw new ProtocolError('PROOF_INVALID', 'The log does not go on from the earlier head.');
  }
  return decode(logEntry, block);
}
