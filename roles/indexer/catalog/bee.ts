// A Hyperbee whose blocks are in the rows of a table. They are sealed like any other row, and change with the rows
// that they index. Nobody replicates an index, so a Hypercore's tree and signatures would buy nothing here.
import Hyperbee, { type BeeCore } from 'hyperbee';
import Rache from 'rache';
import { cached, padded } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { bytes, list, versioned } from '../../../core/protocol/codec.ts';

/** A block has some eighty bytes, and a row costs as much to write as several. */
const BLOCKS_PER_ROW = 32;
const MAX_BLOCK_BYTES = 1024 * 1024;
/** A writer needs only the paths to the newest keys, and supersedes most of the nodes that it meets. */
const CACHED_NODES = { reader: 65_536, writer: 8192 };
/** The format of a posting, which has all else in its key. */
const VALUE = Uint8Array.of(1);

export const beeRow = versioned('row of index blocks', 1, list(bytes(MAX_BLOCK_BYTES), BLOCKS_PER_ROW));

export interface KeyRange {
  /** Neither end is in it. */
  above: string;
  below: string;
  reverse: boolean;
  limit: number;
}

const rowOf = (block: number): string => padded(Math.floor(block / BLOCKS_PER_ROW));

interface Stored {
  readonly rows: Table<Uint8Array[]>;
  length: number;
}

/** The little that Hyperbee needs of a core. */
class Blocks implements BeeCore {
  readonly opened = true;
  readonly writable = true;
  readonly fork = 0;
  readonly core = {};
  readonly globalCache: Rache;
  /** A batch of changes keeps to the newest nodes, and has no use for their neighbours. */
  readonly #readsAhead: boolean;
  readonly #stored: Stored;

  constructor(stored: Stored, use: keyof typeof CACHED_NODES) {
    this.#stored = stored;
    this.#readsAhead = use === 'reader';
    this.globalCache = new Rache({ maxSize: CACHED_NODES[use] });
  }

  get length(): number {
    return this.#stored.length;
  }

  get signedLength(): number {
    return this.length;
  }

  async get(index: number, { valueEncoding }: Parameters<BeeCore['get']>[1]): Promise<unknown> {
    const block = (await this.#stored.rows.get(rowOf(index)))?.[index % BLOCKS_PER_ROW];
    if (!block) throw new FreeholdError('DATA_INVALID', `Block ${index} of the index is missing.`);
    return valueEncoding.decode(Buffer.from(block.buffer, block.byteOffset, block.length));
  }

  /** A node's keys and children are each a block, and reading them together takes one trip to the store. */
  download({ blocks }: { blocks: number[] }): void {
    for (const row of new Set(this.#readsAhead ? blocks.map(rowOf) : []))
      this.#stored.rows.get(row).catch(() => undefined);
  }

  async append(added: Uint8Array | Uint8Array[]): Promise<void> {
    const begun = this.length % BLOCKS_PER_ROW;
    const kept = begun > 0 ? ((await this.#stored.rows.get(rowOf(this.length))) ?? []).slice(0, begun) : [];
    if (kept.length < begun)
      throw new FreeholdError('DATA_INVALID', 'The last blocks of the index are missing.');
    // Each is cut from a shared slab, all of which a cached row would keep alive.
    const copies = [added].flat().map((block) => new Uint8Array(block));
    const [first, blocks] = [this.length - begun, kept.concat(copies)];
    for (let at = 0; at < blocks.length; at += BLOCKS_PER_ROW)
      this.#stored.rows.put(rowOf(first + at), blocks.slice(at, at + BLOCKS_PER_ROW));
    this.#stored.length = first + blocks.length;
  }

  update(): Promise<void> {
    return Promise.resolve();
  }
}

/** An ordered set of keys. */
export class Bee {
  readonly #stored: Stored;
  readonly #reader: Hyperbee;
  readonly #writer: Hyperbee;

  constructor(rows: Table<Uint8Array[]>, length: number) {
    const options = { extension: false, sessions: false, _view: true } as const;
    this.#stored = { rows: cached(rows), length };
    this.#reader = new Hyperbee(new Blocks(this.#stored, 'reader'), options);
    this.#writer = new Hyperbee(new Blocks(this.#stored, 'writer'), options);
  }

  /** Whoever stores this makes the blocks before it count. */
  get length(): number {
    return this.#stored.length;
  }

  /** Changes must not overlap. Neighbouring keys share their path, so they go in order. */
  async change(added: string[], removed: string[]): Promise<void> {
    const batch = this.#writer.batch();
    for (const key of removed.sort()) await batch.del(Buffer.from(key));
    for (const key of added.sort()) await batch.put(Buffer.from(key), VALUE);
    await batch.flush();
  }

  async keys({ above, below, reverse, limit }: KeyRange): Promise<string[]> {
    const batch = this.#reader.batch();
    try {
      const range = batch.createRangeIterator({
        gt: Buffer.from(above),
        lt: Buffer.from(below),
        reverse,
        limit,
      });
      await range.open();
      const keys: string[] = [];
      for (let next = await range.next(); next; next = await range.next()) keys.push(next.key.toString());
      return keys;
    } finally {
      await batch.close();
    }
  }
}
