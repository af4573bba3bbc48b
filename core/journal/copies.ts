// Other writers' cores, kept as their raw blocks. A Hypercore replica follows its writer's truncation and holds
// one history. A copy keeps both sides of a fork, and loses blocks only when it is told to clear them.
import { EventEmitter } from 'node:events';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { type Infer, list, optional, struct, uint, versioned } from '../protocol/codec.ts';
import type { Lineage } from '../protocol/dossier.ts';
import { hash32 } from '../protocol/hash.ts';
import { coreKeyOf, signedHead, type SignedHead, signHead, verifyHead } from '../protocol/head.ts';
import type { Inclusion } from '../protocol/inclusion.ts';
import { bytesIn, isPageFull, type Page, rawBlock, type RawBlock, startOf } from '../protocol/page.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { type KeyPair, signature } from '../protocol/signature.ts';
import { Branch, cover, type Cut, leafOf, type Subtree, subtrees, TreeHasher } from '../protocol/tree.ts';
import { BlobNames } from './blob-names.ts';
import { cached, type Disk, padded, rowsOf } from './disk.ts';
import type { Table } from './tables.ts';

/** More than there can be witnesses, so that each one's history has room. */
const MAX_BRANCHES = 16;
const MAX_ROWS_AT_ONCE = 64;
/** A page's reader stops when the page is full, and what was read beyond that is wasted. */
const BYTES_AT_ONCE = 256 * 1024;

const tip = struct({ length: uint, roots: subtrees });
type Tip = Infer<typeof tip>;
/** Every branch goes on from the `floor`, below which no block is held. */
const held = versioned(
  'copy',
  1,
  struct({ floor: optional(struct({ head: signedHead, roots: subtrees })), tips: list(tip, MAX_BRANCHES) }),
);
type Held = Infer<typeof held>;
const NOTHING: Held = { floor: null, tips: [] };
const floorIn = ({ floor }: Held): number => floor?.head.length ?? 0;

const row = versioned(
  'copied block',
  1,
  struct({
    block: rawBlock,
    /** Of the history that ends with this block. */
    treeHash: hash32,
    /** The subtrees that end with this block, from which proofs are made. */
    parents: subtrees,
    /** Present where a page ended, and so where one may end again. */
    signed: optional(struct({ fork: uint, signature })),
  }),
);
type Row = Infer<typeof row>;

/** A history of the core that `signer` writes. */
export type History = Cut & { signer: Uint8Array };

const prefixOf = (signer: Uint8Array, branch: number): string => `${toHex(signer)} ${branch} `;

const ownerOf = (signer: Uint8Array): string => `copy ${toHex(signer)} `;

/** Writes to one core must not overlap. */
export class Copies extends EventEmitter<{ stored: [blocks: number, bytes: number] }> {
  readonly #tips: Table<Held>;
  readonly #rows: Table<Row>;
  readonly #names: BlobNames;

  /** Copies that may be forgotten are kept under a `name` of their own, out of reach of any journal. */
  constructor(disk: Disk, name = 'copies') {
    super();
    this.#tips = cached(disk.table(`${name}/tips`, held));
    this.#rows = disk.table(`${name}/blocks`, row);
    this.#names = new BlobNames(disk);
  }

  async has(history: History): Promise<boolean> {
    return history.length === 0 || (await this.#branchOf(history)) !== undefined;
  }

  /** How far the first history that was seen of a core reaches. */
  async lengthOf(signer: Uint8Array): Promise<number> {
    return (await this.#tipsOf(signer))[0]?.length ?? 0;
  }

  /** How many of its first blocks have been cleared. */
  async floorOf(signer: Uint8Array): Promise<number> {
    return floorIn(await this.#heldOf(signer));
  }

  /** Both must be held, or end below the floor. */
  async lineage(offered: History, taken: History | undefined): Promise<Lineage> {
    if (!taken) return 'extends';
    const [shorter, longer] = offered.length > taken.length ? [taken, offered] : [offered, taken];
    const branch = (await this.#branchOf(longer)) ?? 0;
    const known = await this.#heldOf(offered.signer);
    if (known.tips.length > 1 && shorter.length >= floorIn(known) && !(await this.#isOn(branch, shorter)))
      return 'conflicts';
    return longer === offered ? 'extends' : 'precedes';
  }

  /** False if the page goes on from nothing that is held, in which case an earlier one is needed. */
  async add(page: Page): Promise<boolean> {
    const { head, blocks } = page;
    const start = startOf(page);
    if (start < 0 || head.length === 0)
      throw new ProtocolError('PROOF_INVALID', 'The page has no blocks to sign.');
    verifyHead(coreKeyOf(head.signer), head);
    const found = await this.#branchOf(head);
    if (found !== undefined) return this.#noteSignature(found, head);

    const known = await this.#heldOf(head.signer);
    for (const [branch, { length, roots }] of known.tips.entries()) {
      const tree = length >= start && length < head.length && TreeHasher.from(length, roots);
      const rows = tree && rowsUpTo(head, tree, blocks.slice(length - start));
      if (rows) return this.#write(head.signer, known, branch, tree, rows);
    }
    return this.#fork(page, known);
  }

  /** For a core that this node writes, and keeps nowhere else. What `alongside` stores is atomic with the blocks. */
  async extend(writer: KeyPair, blocks: Uint8Array[], alongside: (head: SignedHead) => void): Promise<void> {
    const known = await this.#heldOf(writer.publicKey);
    const tree = TreeHasher.from(known.tips[0]?.length ?? 0, known.tips[0]?.roots ?? []);
    const rows = blocks.map((raw): Row => {
      const parents = tree.add(raw);
      return { block: { raw, blobs: [] }, treeHash: tree.hash(), parents, signed: null };
    });
    const head = signHead({ length: tree.length, treeHash: tree.hash() }, writer);
    (rows.at(-1) as Row).signed = head;
    this.#write(writer.publicKey, known, 0, tree, rows);
    alongside(head);
  }

  /** Deletes every history of a core. Safe to repeat. */
  async forget(signer: Uint8Array): Promise<void> {
    this.#tips.delete(toHex(signer));
    for await (const { key, value } of rowsOf(this.#rows, `${toHex(signer)} `)) {
      this.#rows.delete(key);
      this.emit('stored', -1, -value.block.raw.length);
    }
    await this.#names.release(ownerOf(signer));
  }

  /**
   * Makes `head` the floor, whether or not its blocks are here, and drops every branch that does not go on from it.
   * What `alongside` stores is atomic with that, and it returns false to leave all as it is.
   */
  async clear(head: SignedHead, roots: Subtree[], alongside: () => boolean): Promise<boolean> {
    const { signer, length } = head;
    const known = await this.#heldOf(signer);
    const isKept = await Promise.all(known.tips.map((_, branch) => this.#isOn(branch, head)));
    if (!alongside()) return false;
    if (length > floorIn(known)) {
      for (const [branch, each] of known.tips.entries())
        for (let index = floorIn(known); index < (isKept[branch] ? length : each.length); index++)
          this.#rows.delete(prefixOf(signer, branch) + padded(index));
      const tips = known.tips.map((each, branch) => (isKept[branch] ? each : { length, roots }));
      this.#tips.put(toHex(signer), {
        floor: { head, roots },
        tips: tips.length > 0 ? tips : [{ length, roots }],
      });
    }
    await this.#names.release(ownerOf(signer), length);
    return true;
  }

  async block(history: History, index: number): Promise<Uint8Array> {
    // A history that was held when it was named is on the only branch, if there is but one.
    const branch = (await this.#tipsOf(history.signer)).length === 1 ? 0 : await this.#branchOf(history);
    const found =
      branch !== undefined && (await this.#rows.get(prefixOf(history.signer, branch) + padded(index)));
    if (!found) throw missing(history.signer);
    return found.block.raw;
  }

  /** The blocks from `start` towards `end`, as far as fits a page. Undefined if that history is not held. */
  async page(end: History, start: number): Promise<Page | undefined> {
    const branch = await this.#branchOf(end);
    const { floor } = await this.#heldOf(end.signer);
    if (branch === undefined || start > end.length || start < (floor?.head.length ?? 0)) return undefined;
    if (floor?.head.length === end.length) return { head: floor.head, blocks: [] };
    const blocks: RawBlock[] = [];
    let page: { head: SignedHead; count: number } | undefined;
    let bytes = 0;
    // With nothing to send, the last row still has the signature.
    let length = Math.min(start, end.length - 1);
    for await (const { block, treeHash, signed } of this.#read(end.signer, branch, length, end.length)) {
      if (page && isPageFull(blocks.length + 1, bytes + block.raw.length)) break;
      if (++length > start) blocks.push(block);
      bytes += block.raw.length;
      if (signed) page = { head: { signer: end.signer, length, treeHash, ...signed }, count: blocks.length };
    }
    return page && { head: page.head, blocks: blocks.slice(0, page.count) };
  }

  async *blocks(history: History, start = 0, end = history.length): AsyncGenerator<RawBlock> {
    if (start >= end) return;
    const branch = await this.#branchOf(history);
    if (branch === undefined) throw missing(history.signer);
    for await (const { block } of this.#read(history.signer, branch, start, end)) yield block;
  }

  /** The blocks in [start, end), with what ties them to the history. Beside them it reads one row for each subtree. */
  async prove(
    history: History,
    start: number,
    end: number,
  ): Promise<{ blocks: Uint8Array[]; proof: Inclusion }> {
    const branch = await this.#branchOf(history);
    if (branch === undefined || start >= end || end > history.length) throw missing(history.signer);
    const rowAt = async (index: number): Promise<Row> =>
      (await this.#rows.get(prefixOf(history.signer, branch) + padded(index))) ??
      Promise.reject(missing(history.signer));
    const { floor } = await this.#heldOf(history.signer);
    const cleared = [...cover(0, floor?.head.length ?? 0)];
    const subtreeAt = async ([first, width]: [number, number]): Promise<Subtree> => {
      const root = floor?.roots[cleared.findIndex((each) => each[0] === first && each[1] === width)];
      if (root) return root;
      const { block, parents } = await rowAt(first + width - 1);
      return parents[Math.log2(width) - 1] ?? leafOf(block.raw);
    };
    const covering = (from: number, to: number): Promise<Subtree[]> =>
      Promise.all([...cover(from, to)].map(subtreeAt));
    const [rows, before, after] = await Promise.all([
      Promise.all(Array.from({ length: end - start }, (_, offset) => rowAt(start + offset))),
      covering(0, start),
      covering(end, history.length),
    ]);
    return { blocks: rows.map(({ block }) => block.raw), proof: { before, after } };
  }

  /** Takes time in proportion to the history. */
  async branch(history: History): Promise<Branch> {
    const known = await this.#heldOf(history.signer);
    if (history.length < floorIn(known)) throw missing(history.signer);
    const branch = Branch.from(floorIn(known), known.floor?.roots ?? []);
    for await (const { raw } of this.blocks(history, branch.length)) branch.add(raw);
    return branch;
  }

  /** Starts a branch where the page leaves one that is held. */
  async #fork(page: Page, known: Held): Promise<boolean> {
    const { head } = page;
    const { tips } = known;
    const floor = floorIn(known);
    const start = Math.max(startOf(page), floor);
    const parents = start === floor ? [0] : [...tips.keys()].filter((i) => (tips[i]?.length ?? 0) >= start);
    for (const parent of parents) {
      const tree = TreeHasher.from(floor, known.floor?.roots ?? []);
      for await (const { block } of this.#read(head.signer, parent, floor, start)) tree.add(block.raw);
      const rows = rowsUpTo(head, tree, page.blocks.slice(start - startOf(page)));
      if (!rows) continue;
      if (tips.length === MAX_BRANCHES)
        throw new FreeholdError('LIMIT_EXCEEDED', `A core has forked more than ${MAX_BRANCHES} ways.`);
      let index = floor;
      for await (const shared of this.#read(head.signer, parent, floor, start)) {
        this.#rows.put(prefixOf(head.signer, tips.length) + padded(index++), shared);
        this.emit('stored', 1, shared.block.raw.length);
      }
      return this.#write(head.signer, known, tips.length, tree, rows);
    }
    if (start === 0)
      throw new ProtocolError('PROOF_INVALID', 'The blocks are not the ones that were signed.');
    return false;
  }

  /** The tip goes last, so a crash leaves no branch that claims a block it lacks. */
  #write(signer: Uint8Array, known: Held, branch: number, tree: TreeHasher, rows: Row[]): true {
    for (const [offset, each] of rows.entries()) {
      const index = padded(tree.length - rows.length + offset);
      if (each.block.blobs.length > 0) this.#names.add(ownerOf(signer) + index, each.block.blobs);
      this.#rows.put(prefixOf(signer, branch) + index, each);
    }
    const tips = known.tips.toSpliced(branch, 1, { length: tree.length, roots: tree.roots });
    this.#tips.put(toHex(signer), { floor: known.floor, tips });
    this.emit('stored', rows.length, bytesIn(rows.map(({ block }) => block)));
    return true;
  }

  async #noteSignature(branch: number, head: SignedHead): Promise<true> {
    const key = prefixOf(head.signer, branch) + padded(head.length - 1);
    const isTip = (await this.#tipsOf(head.signer))[branch]?.length === head.length;
    const last = isTip ? undefined : await this.#rows.get(key);
    if (last && !last.signed) this.#rows.put(key, { ...last, signed: head });
    return true;
  }

  async #tipsOf(signer: Uint8Array): Promise<Tip[]> {
    return (await this.#heldOf(signer)).tips;
  }

  async #heldOf(signer: Uint8Array): Promise<Held> {
    return (await this.#tips.get(toHex(signer))) ?? NOTHING;
  }

  async #branchOf(history: History): Promise<number | undefined> {
    for (const branch of (await this.#tipsOf(history.signer)).keys()) {
      if (await this.#isOn(branch, history)) return branch;
    }
    return undefined;
  }

  async #isOn(branch: number, { signer, length, treeHash }: History): Promise<boolean> {
    const { floor, tips } = await this.#heldOf(signer);
    const end = tips[branch];
    if (!end || end.length < length || length === 0) return false;
    if (end.length === length) return sameBytes(TreeHasher.from(length, end.roots).hash(), treeHash);
    if (floor?.head.length === length) return sameBytes(floor.head.treeHash, treeHash);
    const last = await this.#rows.get(prefixOf(signer, branch) + padded(length - 1));
    return last !== undefined && sameBytes(last.treeHash, treeHash);
  }

  /** Reads few rows at first, and more at a time only while they are small. */
  async *#read(signer: Uint8Array, branch: number, start: number, end: number): AsyncGenerator<Row> {
    const prefix = prefixOf(signer, branch);
    for (let limit = 8; start < end;) {
      const after = start > 0 ? prefix + padded(start - 1) : undefined;
      const rows = await this.#rows.scan({ prefix, after, limit: Math.min(limit, end - start) });
      if (rows.at(-1)?.key !== prefix + padded(start + rows.length - 1)) throw missing(signer);
      const bytes = bytesIn(rows.map(({ value }) => value.block));
      limit = Math.min(Math.ceil((rows.length * BYTES_AT_ONCE) / (bytes + 1)), MAX_ROWS_AT_ONCE);
      start += rows.length;
      for (const { value } of rows) yield value;
    }
  }
}

/** Grows `tree` by the blocks. Undefined unless they lead to the head. */
function rowsUpTo(head: SignedHead, tree: TreeHasher, blocks: RawBlock[]): Row[] | undefined {
  const rows = blocks.map((block): Row => {
    const parents = tree.add(block.raw);
    return { block, treeHash: tree.hash(), parents, signed: tree.length === head.length ? head : null };
  });
  const last = rows.at(-1);
  return last?.signed && sameBytes(last.treeHash, head.treeHash) ? rows : undefined;
}

function missing(signer: Uint8Array): FreeholdError {
  const core = toHex(coreKeyOf(signer)).slice(0, 16);
  return new FreeholdError('BLOCK_UNAVAILABLE', `Blocks of core ${core} are not on this disk.`);
}
