import type { FileHandle } from 'node:fs/promises';
import { FreeholdError } from '../node/errors.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { decode, uint32 } from '../protocol/codec.ts';
import {
  CHECKSUM_BYTES,
  checksumOf,
  EXPORT_FORMAT,
  EXPORT_MAGIC,
  exportRecord,
  type ExportRecord,
  LENGTH_BYTES,
  MAX_RECORD_BYTES,
} from '../protocol/export-file.ts';

const READ_AHEAD_BYTES = 256 * 1024;

export const refuse = (reason: string): FreeholdError => new FreeholdError('EXPORT_INVALID', reason);

/** Takes an export apart record by record, and always knows where it is. */
export class ExportReader {
  readonly #file: FileHandle;
  readonly #size: number;
  #window = { start: 0, bytes: Buffer.alloc(0) };
  #offset = 0;
  /** What was last read, and its bytes in [start, end). */
  place = { part: 'the preamble', start: 0, end: EXPORT_MAGIC.length + 1 };

  constructor(file: FileHandle, size: number) {
    this.#file = file;
    this.#size = size;
  }

  async preamble(): Promise<void> {
    const magic = await this.#take(Math.min(EXPORT_MAGIC.length, this.#size));
    if (!sameBytes(magic, EXPORT_MAGIC)) throw refuse('This is not a Freehold export.');
    const [format] = await this.#take(1);
    if (format !== EXPORT_FORMAT) {
      throw new FreeholdError(
        'FORMAT_UNSUPPORTED',
        `This export has format ${format}, and this release reads format ${EXPORT_FORMAT}.`,
      );
    }
  }

  async next<T extends ExportRecord['type']>(
    type: T,
    part: string,
  ): Promise<Extract<ExportRecord, { type: T }>> {
    const record = await this.#record(part);
    if (record.type !== type) throw refuse(`A ${record.type} record stands in its place.`);
    return record as Extract<ExportRecord, { type: T }>;
  }

  /** For a file that has been verified, and so has them in order. */
  async *rest(): AsyncGenerator<ExportRecord> {
    while (this.#offset < this.#size) yield await this.#record('a record');
  }

  end(): void {
    this.place = { part: 'the end', start: this.#offset, end: this.#size };
    if (this.#offset < this.#size) throw refuse('Bytes follow the last record.');
  }

  async #record(part: string): Promise<ExportRecord> {
    const start = this.#offset;
    this.place = { part, start, end: start + LENGTH_BYTES };
    const length = decode(uint32, await this.#take(LENGTH_BYTES));
    if (length > MAX_RECORD_BYTES) throw refuse(`Its length is over the limit of ${MAX_RECORD_BYTES} bytes.`);
    this.place.end = Math.min(this.#size, this.#offset + length + CHECKSUM_BYTES);
    const encoded = await this.#take(length);
    if (!sameBytes(await this.#take(CHECKSUM_BYTES), checksumOf(start, encoded))) {
      throw refuse('Its bytes do not match their checksum.');
    }
    return decode(exportRecord, encoded);
  }

  async #take(count: number): Promise<Uint8Array> {
    const start = this.#offset;
    if (start + count > this.#size) throw refuse('The file ends too soon, or this length is wrong.');
    if (start + count > this.#window.start + this.#window.bytes.length) {
      const bytes = Buffer.alloc(Math.min(Math.max(count, READ_AHEAD_BYTES), this.#size - start));
      await this.#file.read(bytes, 0, bytes.length, start);
      this.#window = { start, bytes };
    }
    this.#offset += count;
    return this.#window.bytes.subarray(start - this.#window.start, this.#offset - this.#window.start);
  }
}
