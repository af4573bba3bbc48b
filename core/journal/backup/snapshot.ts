// A store's files make sense only together and at rest, so a backup holds its rows as of one moment instead.
import { Readable } from 'node:stream';
import type { default as Corestore, Rocks } from 'corestore';
import type { FastifyInstance } from 'fastify';
import { NO_BYTES } from '../../protocol/bytes.ts';
import { corestoreAt } from '../corestore.ts';
import type { Store } from '../store.ts';
import { type BackupRecord, CHUNK_BYTES, FAMILIES, framed, MAX_ROWS_PER_RECORD } from './format.ts';

export const SNAPSHOT_PATH = '/v1/store';
const READ_AHEAD_ROWS = 16;

export type Rows = Extract<BackupRecord, { type: 'rows' }>;

const familyIn = ({ rocks, db }: Corestore['storage'], family: Rows['family']): Rocks =>
  family === 'tables' ? rocks : db;

export async function* snapshotOf(store: Store): AsyncGenerator<Rows> {
  const { storage } = store;
  await store.tables.written();
  const moment = storage.rocks.snapshot();
  try {
    // A signed head is on disk before it leaves, by this way too.
    await store.sync();
    for (const family of FAMILIES) {
      const view = moment.columnFamily(familyIn(storage, family).defaultColumnFamily);
      try {
        let [rows, size]: [Rows['rows'], number] = [[], 0];
        for await (const row of view.iterator({ capacity: READ_AHEAD_ROWS })) {
          // RocksDB gives null for a value of no bytes.
          const [key, value] = [row.key, (row.value as Uint8Array | null) ?? NO_BYTES];
          rows.push({ key, value });
          if ((size += key.length + value.length) < CHUNK_BYTES && rows.length < MAX_ROWS_PER_RECORD)
            continue;
          yield { type: 'rows', family, rows };
          [rows, size] = [[], 0];
        }
        yield { type: 'rows', family, rows };
      } finally {
        await view.close();
      }
    }
  } finally {
    await moment.close();
  }
}

/** The rows are sealed, or ciphertext, and the key to them is only in the node's directory. */
export function addBackupRoute(server: FastifyInstance, store: Store): void {
  server.get(SNAPSHOT_PATH, (_request, reply) =>
    reply
      .type('application/octet-stream')
      .send(Readable.from(framed(snapshotOf(store)), { objectMode: false })),
  );
}

/** Makes a store from a snapshot's rows. */
export class StoreBuilder {
  readonly #corestore: Corestore;

  constructor(path: string) {
    this.#corestore = corestoreAt(path);
  }

  async add({ family, rows }: Rows): Promise<void> {
    await this.#corestore.ready();
    const batch = familyIn(this.#corestore.storage, family).write({ autoDestroy: true });
    for (const { key, value } of rows) batch.tryPut(key, value);
    await batch.flush();
  }

  /** Resolves once all of them are on disk. */
  async close(): Promise<void> {
    await this.#corestore.ready();
    for (const family of FAMILIES) await familyIn(this.#corestore.storage, family).flush();
    await this.#corestore.close();
  }
}
