import { join } from 'node:path';
import type Corestore from 'corestore';
import type Hypercore from 'hypercore';
import { Counter, Histogram } from 'prom-client';
import { syncDirectory } from '../node/durable-file.ts';
import { FreeholdError, messageOf } from '../node/errors.ts';
import type { Health } from '../node/health.ts';
import type { Node } from '../node/node.ts';
import type { Codec } from '../protocol/codec.ts';
import { coreKeyOf } from '../protocol/head.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { appendBlocks, type Appended } from './blocks.ts';
import { corestoreAt } from './corestore.ts';
import type { Disk } from './disk.ts';
import { type Table, Tables } from './tables.ts';
import { WalSync } from './wal-sync.ts';

type CoreId = { key: Uint8Array } | { signer: Uint8Array };

/** Forces the last level to be rewritten too, and every file of large values. */
const FULL_COMPACTION = {
  bottommostLevelCompaction: 2,
  blobGarbageCollectionPolicy: 1,
  blobGarbageCollectionAgeCutoff: 1,
};

/** The node's Corestore and tables, and the one way to make a write to them durable. */
export class Store implements Disk {
  readonly tables: Tables;
  readonly #corestore: Corestore;
  readonly #wal: WalSync;
  readonly #health: Health;
  readonly #blocks: Counter;

  private constructor(node: Node, corestore: Corestore, storeKey: Uint8Array) {
    const registers = [node.metrics];
    const fsyncs = new Histogram({
      name: 'freehold_fsync_seconds',
      help: 'Duration of each sync of the store, which concurrent commits share.',
      buckets: [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1],
      registers,
    });
    this.#blocks = new Counter({ name: 'freehold_blocks_total', help: 'Blocks made durable.', registers });
    this.#corestore = corestore;
    this.#health = node.health;
    this.#wal = new WalSync(corestore.storage.rocks, (seconds) => fsyncs.observe(seconds));
    this.tables = new Tables(corestore.storage.rocks, storeKey, node.health);
  }

  static async open(node: Node, storeKey: Uint8Array): Promise<Store> {
    const path = join(node.data.path, 'store');
    try {
      const corestore = corestoreAt(path);
      await corestore.ready();
      const store = new Store(node, corestore, storeKey);
      node.onClose(() => store.#close());
      await Promise.all([syncDirectory(path), syncDirectory(node.data.path)]);
      // What a killed process wrote may be in the page cache only.
      await store.#wal.sync();
      return store;
    } catch (cause) {
      throw new FreeholdError('STORAGE_FAILED', `Cannot open ${path}: ${messageOf(cause)}.`, { cause });
    }
  }

  /** For a backup, which copies every row. */
  get storage(): Corestore['storage'] {
    return this.#corestore.storage;
  }

  table<T>(name: string, codec: Codec<T>): Table<T> {
    return this.tables.table(name, codec);
  }

  /** No session outlives its use, so an idle core costs no memory. */
  async borrowCore<T>(
    id: CoreId,
    structureKey: Uint8Array,
    use: (core: Hypercore) => Promise<T> | T,
  ): Promise<T> {
    const core = await this.openCore(id, structureKey);
    try {
      return await use(core);
    } finally {
      await core.close();
    }
  }

  /** Opens a session on a core, creating the core if `signer` is given. Without a key it is public. The caller closes it. */
  async openCore(id: CoreId, structureKey: Uint8Array | null): Promise<Hypercore> {
    const encryption = structureKey ? { key: structureKey } : undefined;
    // Corestore would store a secret key in the clear, so it is given one only for each append.
    const core = this.#corestore.get(
      'key' in id
        ? { key: id.key, encryption }
        : {
            key: coreKeyOf(id.signer),
            manifest: { version: 1, signers: [{ publicKey: id.signer }] },
            encryption,
          },
    );
    try {
      await core.ready();
      return core;
    } catch (cause) {
      // Creating a core is a write like any other.
      if ('signer' in id) throw this.#health.fail(cause);
      throw new FreeholdError('STORAGE_FAILED', `Cannot open a core: ${messageOf(cause)}.`, { cause });
    }
  }

  /** Appends and syncs. Table writes queued before the call survive any crash that the blocks survive. */
  async append(core: Hypercore, blocks: Uint8Array[], keyPair: KeyPair): Promise<Appended> {
    const appended = await this.#durably(() => appendBlocks(core, blocks, keyPair));
    this.#blocks.inc(blocks.length);
    return appended;
  }

  /** Clears a core's first blocks and keeps its tree, or without `length` deletes it. Earlier table writes survive if this does. */
  async clearCore(signer: Uint8Array, length?: number): Promise<void> {
    await this.tables.written();
    this.tables.assertOpen();
    this.#health.assertIntact();
    const core = this.#corestore.get({ key: coreKeyOf(signer) });
    try {
      await (length === undefined ? core.purge() : core.clear(0, length));
    } finally {
      await core.close();
    }
  }

  /** RocksDB frees nothing until it rewrites the files that hold it. This rewrites them all. */
  async compact(): Promise<void> {
    await this.retireLog();
    const { rocks, db } = this.#corestore.storage;
    for (const family of [rocks, db]) await family.compactRange(null, null, FULL_COMPACTION);
  }

  /** Makes the table writes queued so far durable. */
  sync(): Promise<void> {
    return this.#durably(() => undefined);
  }

  /** Moves everything out of the write-ahead log, which RocksDB then deletes. */
  async retireLog(): Promise<void> {
    const { rocks, db } = this.#corestore.storage;
    await this.#durably(() => Promise.all([rocks.flush(), db.flush()]));
  }

  async #durably<T>(write: () => T): Promise<Awaited<T>> {
    this.tables.assertOpen();
    try {
      await this.tables.written();
      this.#health.assertIntact();
      const written = await write();
      await this.#wal.sync();
      // After one failed sync the kernel may have dropped pages, and a later success proves nothing.
      this.#health.assertIntact();
      return written;
    } catch (error) {
      this.tables.assertOpen();
      throw this.#health.fail(error);
    }
  }

  async #close(): Promise<void> {
    await this.tables.close();
    await this.#wal.close();
    await this.#corestore.close();
  }
}
