import { fromHex, toHex } from '../protocol/bytes.ts';
import { struct, versioned } from '../protocol/codec.ts';
import { codePinnedBy, envelopesOf, type Operation } from '../protocol/entry.ts';
import type { Envelope } from '../protocol/envelope.ts';
import { type Disk, padded, rowsOf } from './disk.ts';
import type { Table } from './tables.ts';

export function blobsIn(envelopes: Envelope[]): Uint8Array[] {
  return envelopes.flatMap((sealed) => (sealed.type === 'blob' ? [sealed.infohash] : []));
}

/** The entry that pins a run to a bundle names it, so that no run goes on before its code is held. */
export function blobsOf(op: Operation): Uint8Array[] {
  const code = codePinnedBy(op);
  return [...blobsIn(envelopesOf(op)), ...(code?.type === 'bundle' ? [code.infohash] : [])];
}

/** The owner of a deployed bundle, which is kept for good. */
export const DEPLOYED = 'a deployment';
export const ownerIn = (runId: string, what = ''): string => `run ${runId} ${what}`;

export const ownerOfCheckpoint = (runId: string, position?: number): string =>
  ownerIn(runId, 'checkpoint ') + (position === undefined ? '' : padded(position));

const name = versioned('blob name', 1, struct({}));

/** The blobs that something stored here names, and what that is. All others may be collected. */
export class BlobNames {
  readonly #byBlob: Table<object>;
  readonly #byOwner: Table<object>;
  /** Those that have lost a name, and may have none left. */
  readonly #freed: Table<object>;

  constructor(disk: Disk) {
    this.#byBlob = disk.table('blob-names', name);
    this.#byOwner = disk.table('blob-owners', name);
    this.#freed = disk.table('blobs-freed', name);
  }

  /** Call ahead of the write that names them. */
  add(owner: string, infohashes: Uint8Array[]): void {
    for (const hex of infohashes.map(toHex)) {
      this.#byOwner.put(`${owner} ${hex}`, {});
      this.#byBlob.put(`${hex} ${owner}`, {});
    }
  }

  /** Takes the names of every owner that has this prefix, and goes on with a number under `below` if that is given. */
  async release(prefix: string, below?: number): Promise<void> {
    for await (const { key } of rowsOf(this.#byOwner, prefix)) {
      if (below !== undefined && key >= prefix + padded(below)) return;
      const [owner, hex] = [key.slice(0, key.lastIndexOf(' ')), key.slice(key.lastIndexOf(' ') + 1)];
      this.#freed.put(hex, {});
      this.#byBlob.delete(`${hex} ${owner}`);
      this.#byOwner.delete(key);
    }
  }

  async isNamed(infohash: Uint8Array): Promise<boolean> {
    return (await this.#byBlob.scan({ prefix: `${toHex(infohash)} `, limit: 1 })).length > 0;
  }

  /** Has each blob that has lost its last name deleted. */
  async collect(
    remove: (infohash: Uint8Array) => Promise<unknown>,
    sync: () => Promise<void>,
  ): Promise<void> {
    for (let rows; (rows = await this.#freed.scan({ limit: 256 })).length > 0;) {
      // A crash must not bring a name back without its blob.
      await sync();
      for (const { key } of rows) {
        if (!(await this.isNamed(fromHex(key)))) await remove(fromHex(key));
        this.#freed.delete(key);
      }
    }
  }

  async *all(): AsyncGenerator<Uint8Array> {
    for await (const { key } of rowsOf(this.#byBlob)) yield fromHex(key.slice(0, key.indexOf(' ')));
  }
}
