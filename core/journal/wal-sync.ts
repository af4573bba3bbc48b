// Hypercore never calls fsync, so this reaches into its RocksDB and syncs the write-ahead log. That log
// is replayed in order after a crash, so one sync covers every write to any core or table before it.
import { type FileHandle, open, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Rocks } from 'corestore';
import { syncDirectory } from '../node/durable-file.ts';
import { codeOf } from '../node/errors.ts';
import { Rounds } from '../node/rounds.ts';

export class WalSync {
  readonly #rocks: Rocks;
  readonly #rounds = new Rounds(() => this.#round());
  readonly #onRound: (seconds: number) => void;
  #log: { number: number; file: FileHandle } | undefined;

  constructor(rocks: Rocks, onRound: (seconds: number) => void) {
    this.#rocks = rocks;
    this.#onRound = onRound;
  }

  /** Resolves once every write that completed before the call is on disk. */
  sync(): Promise<void> {
    return this.#rounds.request();
  }

  async close(): Promise<void> {
    await this.#rounds.latest.catch(() => undefined);
    await this.#log?.file.close();
  }

  async #round(): Promise<void> {
    const began = performance.now();
    const [current] = await Promise.all([this.#rocks.currentWalFile(), this.#log?.file.datasync()]);
    if (current.number !== this.#log?.number) await this.#followRotation();
    this.#onRound((performance.now() - began) / 1000);
  }

  /** The writes may be in any log since the last one seen, and a new log's name is not yet durable. */
  async #followRotation(): Promise<void> {
    const names = (await readdir(this.#rocks.path)).filter((name) => /^\d+\.log$/.test(name));
    for (const name of names.sort((a, b) => parseInt(a) - parseInt(b))) {
      const file = await open(join(this.#rocks.path, name), 'r+').catch((error: unknown) => {
        // RocksDB deletes a log only after syncing its contents into a table file.
        if (codeOf(error) !== 'ENOENT') throw error;
      });
      if (!file) continue;
      await this.#log?.file.close();
      this.#log = { number: parseInt(name), file };
      await file.datasync();
    }
    await syncDirectory(this.#rocks.path);
  }
}
