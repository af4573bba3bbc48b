import { journalSigner, runKeys, type RunKeys } from '../keys/run-keys.ts';
import { sameBytes } from '../protocol/bytes.ts';
import type { EpochId } from '../protocol/epoch.ts';
import { coreKeyOf } from '../protocol/head.ts';
import { Shredder } from './shredder.ts';
import type { Store } from './store.ts';
import type { Table } from './tables.ts';

/** The keys of the runs that this node leads, or has claimed. They are in no log, so they can be destroyed. */
export class KeyStore {
  readonly #table: Table<RunKeys>;
  readonly #shredder: Shredder;

  constructor(store: Store) {
    this.#table = store.table('keys', runKeys);
    this.#shredder = new Shredder(store, 'keys', this.#table);
  }

  async get(runId: string): Promise<RunKeys> {
    return (await this.#table.get(runId)) ?? [];
  }

  /** The keys up to this epoch, if they extend it. */
  async forWriting({ runId, epoch, coreKey }: EpochId): Promise<RunKeys | undefined> {
    const keys = await this.get(runId);
    const writer = keys[epoch]?.writer;
    return writer && sameBytes(coreKeyOf(journalSigner(writer).publicKey), coreKey)
      ? keys.slice(0, epoch + 1)
      : undefined;
  }

  put(runId: string, keys: RunKeys): void {
    this.#table.put(runId, keys);
  }

  /** Overwrites, or without `keys` deletes, and has the old value leave the disk. */
  destroy(runId: string, keys?: RunKeys): void {
    if (keys) this.#table.put(runId, keys);
    else this.#table.delete(runId);
    this.#shredder.schedule();
  }

  /** For an expired run, whose rows all leave the disk together. */
  delete(runId: string): void {
    this.#table.delete(runId);
  }

  close(): Promise<void> {
    return this.#shredder.close();
  }
}
