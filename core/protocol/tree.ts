// Hypercore's Merkle tree without a store, and proofs of how two histories of one core relate.
import crypto from 'hypercore-crypto';
import { sameBytes, toHex } from './bytes.ts';
import { type Infer, list, struct, uint } from './codec.ts';
import { hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';

/** A history, named by its first `length` blocks. A length alone names none, since a writer may equivocate. */
export const cutFields = { length: uint, treeHash: hash32 };
export const cut = struct(cutFields);
export type Cut = Infer<typeof cut>;

export const sameCut = (a: Cut, b: Cut): boolean =>
  a.length === b.length && sameBytes(a.treeHash, b.treeHash);

/** Whole subtrees, left to right. Their widths follow from the range that they cover. */
export const subtrees = list(struct({ size: uint, hash: hash32 }), 128);
export type Subtree = Infer<typeof subtrees>[number];

type Placed = Subtree & { index: number; width: number };

/** The fewest whole subtrees that cover the blocks in [start, end), as [first block, width]. */
export function* cover(start: number, end: number): Generator<[number, number]> {
  while (start < end) {
    let width = 1;
    while (start % (2 * width) === 0 && start + 2 * width <= end) width *= 2;
    yield [start, width];
    start += width;
  }
}

export const leafOf = (block: Uint8Array): Subtree => ({ size: block.length, hash: crypto.data(block) });

/** Recomputes a core's tree hash block by block, in logarithmic memory. */
export class TreeHasher {
  readonly #roots: Placed[] = [];
  length = 0;

  /** Goes on from the `roots` of a tree of this length. */
  static from(length: number, roots: Subtree[]): TreeHasher {
    return new TreeHasher().grow(length, roots);
  }

  get roots(): Subtree[] {
    return this.#roots.map(({ size, hash }) => ({ size, hash }));
  }

  /** Returns the subtrees that the block completes: those of 2 blocks, of 4, and so on. */
  add(block: Uint8Array): Subtree[] {
    return this.#push(leafOf(block), 1);
  }

  /** Grows to `length` by the subtrees that cover the difference. */
  grow(length: number, added: Subtree[]): this {
    const widths = [...cover(this.length, length)].map(([, width]) => width);
    if (length < this.length || widths.length !== added.length)
      throw new ProtocolError('PROOF_INVALID', 'The proof does not have the shape of its range.');
    added.forEach((subtree, i) => this.#push(subtree, widths[i] ?? 0));
    return this;
  }

  hash(): Uint8Array {
    return crypto.tree(this.#roots);
  }

  /** Sees every subtree as it is completed. */
  protected completed?(subtree: Placed): void;

  #push({ size, hash }: Subtree, width: number): Subtree[] {
    const parents: Subtree[] = [];
    let right: Placed = { index: 2 * this.length + width - 1, size, hash, width };
    this.length += width;
    this.completed?.(right);
    for (let left = this.#roots.at(-1); left?.width === right.width; left = this.#roots.at(-1)) {
      this.#roots.pop();
      right = {
        index: (left.index + right.index) / 2,
        size: left.size + right.size,
        hash: crypto.parent(left, right),
        width: 2 * left.width,
      };
      this.completed?.(right);
      parents.push(right);
    }
    this.#roots.push(right);
    return parents;
  }
}

export const EMPTY_CUT: Cut = { length: 0, treeHash: new TreeHasher().hash() };

/**
 * How one history stands to a chosen one: the `shared` blocks, and what follows them in each. A continuation
 * begins with its first block alone, so that the two can be seen to differ right there.
 */
export const relation = struct({ shared: uint, trunk: subtrees, other: subtrees, chosen: subtrees });
export type Relation = Infer<typeof relation>;

/**
 * Null if `other` is a prefix of `chosen`. Otherwise a name for its shortest prefix that is not, which two
 * histories have in common exactly when they leave `chosen` together.
 */
export function departureOf(other: Cut, chosen: Cut, proof: Relation): string | null {
  const { shared, trunk } = proof;
  const leadsTo = (end: Cut, rest: Subtree[]): boolean => {
    const tree = TreeHasher.from(shared, trunk);
    tree.grow(Math.min(shared + 1, end.length), rest.slice(0, 1)).grow(end.length, rest.slice(1));
    return sameBytes(tree.hash(), end.treeHash);
  };
  const [[left], [right]] = [proof.other, proof.chosen];
  const isLongestShared = !left || !right || !sameBytes(left.hash, right.hash);
  if (!isLongestShared || !leadsTo(other, proof.other) || !leadsTo(chosen, proof.chosen))
    throw new ProtocolError('PROOF_INVALID', 'The proof does not relate these two histories.');
  return left ? `${shared} ${toHex(left.hash)}` : null;
}

/** One history with its whole tree, from which relations are proved. */
export class Branch extends TreeHasher {
  readonly #subtrees = new Map<number, Subtree>();
  #floor = 0;

  /** For a history whose first `length` blocks are gone. It relates only to others that go on from them. */
  static override from(length: number, roots: Subtree[]): Branch {
    const branch = new Branch().grow(length, roots);
    branch.#floor = length;
    return branch;
  }

  /** What ties the blocks in [start, end) to the whole branch. */
  include(start: number, end: number): { before: Subtree[]; after: Subtree[] } {
    return { before: this.#covering(0, start), after: this.#covering(end, this.length) };
  }

  /** How the first `length` blocks of this branch stand to the whole of `chosen`. */
  relate(chosen: Branch, length = this.length): Relation {
    let shared = Math.max(this.#floor, chosen.#floor);
    const agreeAt = (block: number): boolean => sameBytes(this.#at(block, 1).hash, chosen.#at(block, 1).hash);
    while (shared < Math.min(length, chosen.length) && agreeAt(shared)) shared++;
    return {
      shared,
      trunk: this.#covering(0, shared),
      other: this.#continuation(shared, length),
      chosen: chosen.#continuation(shared, chosen.length),
    };
  }

  protected override completed({ index, size, hash }: Placed): void {
    this.#subtrees.set(index, { size, hash });
  }

  #continuation(start: number, end: number): Subtree[] {
    return start < end ? [this.#at(start, 1), ...this.#covering(start + 1, end)] : [];
  }

  #covering(start: number, end: number): Subtree[] {
    return [...cover(start, end)].map(([first, width]) => this.#at(first, width));
  }

  #at(first: number, width: number): Subtree {
    return this.#subtrees.get(2 * first + width - 1) as Subtree;
  }
}
