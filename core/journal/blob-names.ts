import { fromHex, toHex } from '../protocol/bytes.ts';
import { struct, versioned } from '../protocol/codec.ts';
import type { Envelope } from '../protocol/envelope.ts';
import { type Disk, rowsOf } from './disk.ts';
import type { Table } from './tables.ts';

export function blobsIn(envelopes: Envelope[]): Uint8Array[] {
  return envelopes.flatMap((sealed) => (sealed.type === 'blob' ? [sealed.infohash] : []));
}

/** The blobs that something stored here names. All others may be collected. */
export class BlobNames {
  readonly #table: Table<object>;

  constructor(disk: Disk) {
    this.#table = disk.table('blob-names', versioned('blob name', 1, struct({})));
  }

  /** Call ahead of the write that names them. */
  add(infohashes: Uint8Array[]): void {
    for (const infohash of infohashes) this.#table.put(toHex(infohash), {});
  }

  async *all(): AsyncGenerator<Uint8Array> {
    for await (const { key } of rowsOf(this.#table)) yield fromHex(key);
  }
}
