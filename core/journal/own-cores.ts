import { sameBytes, toHex } from '../protocol/bytes.ts';
import type { Checkpoint } from '../protocol/checkpoint/certificate.ts';
import { type Infer, optional, struct, uint, versioned } from '../protocol/codec.ts';
import { streamName } from '../protocol/entry.ts';
import { runId } from '../protocol/manifest.ts';
import { publicKey } from '../protocol/signature.ts';
import { BlobNames } from './blob-names.ts';
import { rowsOf } from './disk.ts';
import type { Store } from './store.ts';
import type { Table } from './tables.ts';

const ownCore = versioned(
  'own core',
  1,
  struct({ runId, epoch: uint, signer: publicKey, stream: optional(streamName) }),
);
type Noted = Infer<typeof ownCore>;

export const ownerOfOwn = (signer: Uint8Array): string => `own ${toHex(signer)} `;

/** The Hypercores that this node has written, by run, so that they can be found without reading its journal. */
export class OwnCores {
  readonly #store: Store;
  readonly #names: BlobNames;
  readonly #table: Table<Noted>;

  constructor(store: Store) {
    this.#store = store;
    this.#names = new BlobNames(store);
    this.#table = store.table('own-cores', ownCore);
  }

  /** Call ahead of the core's first block. */
  note(core: Noted): void {
    this.#table.put(keyOf(core), core);
  }

  async of(run: string): Promise<Noted[]> {
    const cores = [];
    for await (const { value } of rowsOf(this.#table, `${run} `)) cores.push(value);
    return cores;
  }

  /** Clears the journal below a checkpoint. The cores of epochs before `current` go whole, since copies are read for those. */
  async prune({ epoch, head }: Checkpoint, current: number): Promise<void> {
    for (const core of await this.of(epoch.runId)) {
      if (core.epoch < current) await this.#delete(core);
      else if (head && sameBytes(head.signer, core.signer)) {
        await this.#store.clearCore(core.signer, head.length);
        await this.#names.release(ownerOfOwn(core.signer), head.length);
      }
    }
  }

  async forget(run: string): Promise<void> {
    for (const core of await this.of(run)) await this.#delete(core);
  }

  async #delete(core: Noted): Promise<void> {
    await this.#store.clearCore(core.signer);
    await this.#names.release(ownerOfOwn(core.signer));
    this.#table.delete(keyOf(core));
  }
}

const keyOf = (core: Noted): string => `${core.runId} ${toHex(core.signer)}`;
