import type { Layout } from '../../core/blobs/infohash.ts';
import type { Archive } from '../../core/journal/archive.ts';
import type { Disk } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { encode, uint, versioned } from '../../core/protocol/codec.ts';
import { BLOCK_OVERHEAD_BYTES } from '../../core/protocol/custody/lot.ts';
import { dossier, type Dossier } from '../../core/protocol/dossier.ts';
import { bytesIn, type RawBlock } from '../../core/protocol/page.ts';

const TOTAL = 'total';

/** How much of its quota a vault has used. At the quota it takes no more, and never makes room. */
export class Meter {
  usedBytes = 0;
  /** The total, and the size of each blob that it includes. */
  readonly #table: Table<number>;
  readonly #quotaBytes: () => number;

  private constructor(disk: Disk, quotaBytes: () => number) {
    this.#table = disk.table('meter', versioned('meter reading', 1, uint));
    this.#quotaBytes = quotaBytes;
  }

  static async open(disk: Disk, archive: Archive, quotaBytes: () => number): Promise<Meter> {
    const meter = new Meter(disk, quotaBytes);
    meter.usedBytes = (await meter.#table.get(TOTAL)) ?? 0;
    const sizeOf = (of: Dossier | undefined): number =>
      of ? encode(dossier, of).length + BLOCK_OVERHEAD_BYTES : 0;
    archive.copies.on('stored', (blocks, bytes) => meter.#add(bytes + blocks * BLOCK_OVERHEAD_BYTES));
    archive.on('change', (now, before) => meter.#add(sizeOf(now) - sizeOf(before)));
    archive.on('expired', (was) => meter.#add(-sizeOf(was)));
    return meter;
  }

  assertRoomFor(blocks: RawBlock[], moreBytes = 0): void {
    const quotaBytes = this.#quotaBytes();
    if (this.usedBytes + bytesIn(blocks) + blocks.length * BLOCK_OVERHEAD_BYTES + moreBytes > quotaBytes)
      throw new FreeholdError(
        'CUSTODIAN_FULL',
        `The quota of ${quotaBytes} bytes is used up. Renew with a larger one.`,
      );
  }

  /** Counts a blob once, however often its download is begun. */
  async reserve({ infohash, size }: Layout): Promise<void> {
    if (await this.#table.get(toHex(infohash))) return;
    this.assertRoomFor([], size);
    this.#table.put(toHex(infohash), size);
    this.#add(size);
  }

  async release(infohash: Uint8Array): Promise<void> {
    this.#add(-((await this.#table.get(toHex(infohash))) ?? 0));
    this.#table.delete(toHex(infohash));
  }

  #add(bytes: number): void {
    if (bytes !== 0) this.#table.put(TOTAL, (this.usedBytes = Math.max(0, this.usedBytes + bytes)));
  }
}
