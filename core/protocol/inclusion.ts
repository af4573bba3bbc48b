import { sameBytes } from './bytes.ts';
import { type Infer, struct } from './codec.ts';
import { ProtocolError } from './protocol-error.ts';
import { type Cut, subtrees, TreeHasher } from './tree.ts';

/** Ties a range of blocks to a history: the subtrees that cover all before it, and all after it. */
export const inclusion = struct({ before: subtrees, after: subtrees });
export type Inclusion = Infer<typeof inclusion>;

/** Throws unless `blocks`, as they are stored, stand at `start` in the history. Its signature is not checked here. */
export function verifyInclusion(history: Cut, start: number, blocks: Uint8Array[], proof: Inclusion): void {
  const tree = TreeHasher.from(start, proof.before);
  for (const block of blocks) tree.add(block);
  if (blocks.length === 0 || !sameBytes(tree.grow(history.length, proof.after).hash(), history.treeHash))
    throw new ProtocolError('PROOF_INVALID', 'The blocks are not at that place in the signed history.');
}
