import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, readFile, truncate } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { syncDirectory } from '../../../core/node/durable-file.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Health } from '../../../core/node/health.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { KeyPair } from '../../../core/protocol/signature.ts';
import { gather } from '../saturation.ts';
import { type AuditRecord, fileNameOf, filesIn, formatLine, NO_LINE, parseLine } from './format.ts';

const FILE_BYTES = 64 * 1024 * 1024;
const NEWLINE = 0x0a;
/** Each write returns when it is on disk, which spares a second call. */
const DURABLE_APPEND = constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND | constants.O_DSYNC;

export interface AuditParts {
  folder: string;
  keyPair: KeyPair;
  health: Health;
  fileBytes?: number;
}

/** Appends records, those of concurrent requests under one signature and one sync. */
export class AuditLog {
  readonly #parts: AuditParts;
  readonly #rounds = new Rounds(() => this.#write());
  #queued: AuditRecord[] = [];
  #end = { previous: NO_LINE, first: 0 };
  #file: { handle: FileHandle; size: number } | undefined;
  #isClosed = false;

  private constructor(parts: AuditParts) {
    this.#parts = parts;
  }

  static async open(parts: AuditParts): Promise<AuditLog> {
    const log = new AuditLog(parts);
    await mkdir(parts.folder, { recursive: true, mode: 0o700 });
    await syncDirectory(dirname(parts.folder));
    for (const name of (await filesIn(parts.folder)).reverse())
      if (await log.#resume(join(parts.folder, name))) break;
    return log;
  }

  /** Resolves once the record is on disk. */
  append(record: AuditRecord): Promise<void> {
    if (this.#isClosed)
      return Promise.reject(new FreeholdError('SHUTTING_DOWN', 'The gateway is shutting down.'));
    this.#queued.push(record);
    return this.#rounds.request();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#rounds.latest.catch(() => undefined);
    await this.#file?.handle.close();
  }

  /** False if the file has no whole line. */
  async #resume(path: string): Promise<boolean> {
    const content = await readFile(path);
    const size = content.lastIndexOf(NEWLINE) + 1;
    // A line without its end was never on disk as a whole, so nothing was done on the strength of it.
    if (size < content.length) await truncate(path, size);
    if (size === 0) return false;
    const last = parseLine(content.toString('utf8', content.lastIndexOf(NEWLINE, size - 2) + 1, size - 1));
    if (last?.signer !== toHex(this.#parts.keyPair.publicKey))
      throw new FreeholdError(
        'AUDIT_LOG_INVALID',
        `The last line of ${path} is damaged, or not this gateway's. Move the folder away to keep it, and a new log begins.`,
      );
    this.#end = { previous: last.hash, first: last.first + last.records.length };
    this.#file = { handle: await open(path, DURABLE_APPEND), size };
    return true;
  }

  async #write(): Promise<void> {
    const { folder, keyPair, health, fileBytes = FILE_BYTES } = this.#parts;
    await gather();
    const records = this.#queued;
    this.#queued = [];
    try {
      health.assertIntact();
      // The round before may have gathered them all.
      if (records.length === 0) return;
      if (!this.#file || this.#file.size >= fileBytes) {
        await this.#file?.handle.close();
        this.#file = {
          handle: await open(join(folder, fileNameOf(this.#end.first)), DURABLE_APPEND, 0o600),
          size: 0,
        };
        await syncDirectory(folder);
      }
      const { text, hash } = formatLine({ ...this.#end, records }, keyPair);
      const bytes = Buffer.from(text);
      for (let at = 0; at < bytes.length;) at += (await this.#file.handle.write(bytes, at)).bytesWritten;
      this.#file.size += bytes.length;
      this.#end = { previous: hash, first: this.#end.first + records.length };
    } catch (error) {
      throw health.fail(error);
    }
  }
}
