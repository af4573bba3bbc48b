import type { Rocks, RocksRead, RocksWrite } from 'corestore';
import { box, unbox } from '../keys/cipher.ts';
import { FreeholdError } from '../node/errors.ts';
import type { Health } from '../node/health.ts';
import { Rounds } from '../node/rounds.ts';
import { compareBytes, fromUtf8, joinBytes, toUtf8 } from '../protocol/bytes.ts';
import { type Codec, decodeOwn, encode } from '../protocol/codec.ts';

const SCAN_BATCH_ROWS = 256;
// No UTF-8 text holds this byte, so it sorts after every key with a given prefix.
const AFTER_ALL = Uint8Array.of(0xff);

export interface Scan {
  prefix?: string;
  /** Rows come after this key, in the direction of the scan. */
  after?: string | undefined;
  reverse?: boolean;
  limit: number;
}

/** Keys are stored in the clear and values are sealed. Writes take effect in order, and reads see them at once. */
export interface Table<T> {
  get(key: string): Promise<T | undefined>;
  scan(scan: Scan): Promise<{ key: string; value: T }[]>;
  put(key: string, value: T): void;
  delete(key: string): void;
  /** Rewrites the table's files, so that overwritten values leave the disk. */
  compact(): Promise<void>;
}

/** Small records that are not logs, kept beside the cores so that one write-ahead log orders them all. */
export class Tables {
  readonly #rocks: Rocks;
  readonly #key: Uint8Array;
  readonly #health: Health;
  readonly #rounds = new Rounds(() => this.#write());
  #isClosed = false;
  #reads: RocksRead | undefined;
  #queued: ((batch: RocksWrite) => void)[] = [];

  constructor(rocks: Rocks, key: Uint8Array, health: Health) {
    this.#rocks = rocks;
    this.#key = key;
    this.#health = health;
  }

  table<T>(name: string, codec: Codec<T>): Table<T> {
    const rowKey = (key: string): Uint8Array => toUtf8(`${name}/${key}`);
    const read = (key: Uint8Array, value: Uint8Array): T => decodeOwn(codec, unbox(value, this.#key, key));
    return {
      get: async (key) => {
        await this.written();
        this.assertOpen();
        const value = await this.#read(rowKey(key));
        return value ? read(rowKey(key), value) : undefined;
      },
      scan: async ({ prefix = '', after, reverse = false, limit }) => {
        await this.written();
        this.assertOpen();
        const [start, end] = [rowKey(prefix), joinBytes(rowKey(prefix), AFTER_ALL)];
        const from = after === undefined ? undefined : rowKey(after);
        const range = {
          ...(from && !reverse && compareBytes(from, start) >= 0 ? { gt: from } : { gte: start }),
          lt: from && reverse && compareBytes(from, end) < 0 ? from : end,
        };
        const capacity = Math.min(limit + 1, SCAN_BATCH_ROWS);
        const rows = [];
        for await (const { key, value } of this.#rocks.iterator({ ...range, reverse, limit, capacity })) {
          rows.push({ key: fromUtf8(key).slice(name.length + 1), value: read(key, value) });
        }
        return rows;
      },
      put: (key, value) => {
        const boxed = box(encode(codec, value), this.#key, rowKey(key));
        this.#enqueue((batch) => batch.tryPut(rowKey(key), boxed));
      },
      delete: (key) => this.#enqueue((batch) => batch.tryDelete(rowKey(key))),
      compact: () => this.#rocks.compactRange(rowKey(''), joinBytes(rowKey(''), AFTER_ALL)),
    };
  }

  /** Empties every table whose name starts with `prefix`. */
  drop(prefix: string): void {
    this.#enqueue((batch) => batch.tryDeleteRange(toUtf8(prefix), joinBytes(toUtf8(prefix), AFTER_ALL)));
  }

  /** A peer's call may still be under way. What it writes from now on is dropped, and its sync refused. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.written();
  }

  assertOpen(): void {
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
  }

  /** Settles once the writes queued so far are in the write-ahead log, or have failed the node. */
  written(): Promise<void> {
    return this.#rounds.latest;
  }

  /** Reads that are made together share one trip to the thread pool. */
  #read(key: Uint8Array): Promise<Uint8Array | null> {
    if (!this.#reads) {
      const batch = (this.#reads = this.#rocks.read({ autoDestroy: true }));
      queueMicrotask(() => {
        this.#reads = undefined;
        batch.tryFlush();
      });
    }
    return this.#reads.get(key);
  }

  #enqueue(write: (batch: RocksWrite) => void): void {
    if (this.#isClosed) return;
    this.#queued.push(write);
    void this.#rounds.request();
  }

  async #write(): Promise<void> {
    const writes = this.#queued;
    this.#queued = [];
    try {
      this.#health.assertIntact();
      const batch = this.#rocks.write({ autoDestroy: true });
      for (const write of writes) write(batch);
      await batch.flush();
    } catch (error) {
      this.#health.fail(error);
    }
  }
}
