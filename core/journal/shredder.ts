import { Rounds } from '../node/rounds.ts';
import { struct, versioned } from '../protocol/codec.ts';
import type { Archive } from './archive.ts';
import type { Store } from './store.ts';
import type { Table } from './tables.ts';

const DELAY_MS = 10_000;

/** RocksDB keeps an overwritten value in its files for as long as it likes. This sends destroyed keys on their way. */
export class Shredder {
  readonly #store: Store;
  readonly #name: string;
  readonly #table: Table<unknown>;
  readonly #debts: Table<object>;
  readonly #rounds = new Rounds(() => this.#shred());
  #timer: NodeJS.Timeout | undefined;

  constructor(store: Store, name: string, table: Table<unknown>) {
    this.#name = name;
    this.#store = store;
    this.#table = table;
    this.#debts = store.tables.table('shred', versioned('shredding note', 1, struct({})));
    // Settles what a crash left owing.
    void this.#rounds.request();
  }

  /** Call with the overwrite, in the same tick. Overwrites close together share one pass. */
  schedule(): void {
    this.#debts.put(this.#name, {});
    this.#timer ??= setTimeout(() => void this.#rounds.request(), DELAY_MS).unref();
  }

  close(): Promise<void> {
    return this.#rounds.request();
  }

  async #shred(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    try {
      if (!(await this.#debts.get(this.#name))) return;
      await this.#store.retireLog();
      await this.#table.compact();
      if (!this.#timer) this.#debts.delete(this.#name);
    } catch {
      // The note stays, so the next pass or the next start tries again.
    }
  }
}

/** When a run's payloads are erased, the wraps that held their keys must leave every holder's disk. */
export function shredReplacedKeyrings(store: Store, name: string, archive: Archive): Shredder {
  const shredder = new Shredder(store, name, archive.dossiers);
  archive.on('change', (now, before) => {
    if (now.keyring?.keys.erased && before?.keyring?.keys.erased === false) shredder.schedule();
  });
  return shredder;
}
