import { randomUUID } from 'node:crypto';
import { mkdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { syncDirectory, writeDurably } from '../node/durable-file.ts';
import { codeOf, FreeholdError, messageOf } from '../node/errors.ts';
import type { Node } from '../node/node.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { infohashOf } from './infohash.ts';

/** Immutable objects, one file each, named by infohash. Callers seal what they put here. */
export class BlobStore {
  readonly #path: string;

  private constructor(path: string) {
    this.#path = path;
  }

  static async open(node: Node): Promise<BlobStore> {
    const path = join(node.data.path, 'blobs');
    await rm(join(path, 'incoming'), { recursive: true, force: true });
    await mkdir(join(path, 'incoming'), { recursive: true, mode: 0o700 });
    await syncDirectory(node.data.path);
    return new BlobStore(path);
  }

  /** Resolves once the blob is on disk, so an entry that names it may follow. */
  async put(content: Uint8Array): Promise<Uint8Array> {
    const infohash = infohashOf(content);
    try {
      await writeDurably(this.#fileOf(infohash), content, join(this.#path, 'incoming', randomUUID()));
    } catch (cause) {
      throw notStored(cause);
    }
    return infohash;
  }

  async get(infohash: Uint8Array): Promise<Uint8Array> {
    const content = await readFile(this.#fileOf(infohash)).catch(() => undefined);
    if (content?.length && sameBytes(infohashOf(content), infohash)) return content;
    throw damaged(this.#fileOf(infohash), content ? 'is damaged' : 'cannot be read');
  }

  #fileOf(infohash: Uint8Array): string {
    return join(this.#path, toHex(infohash));
  }
}

/** Nothing names the blob yet, so the store is as sound as before. */
export function notStored(cause: unknown): FreeholdError {
  const code = codeOf(cause) === 'ENOSPC' ? 'DISK_FULL' : 'STORAGE_FAILED';
  return new FreeholdError(code, `A blob was not stored: ${messageOf(cause)}.`, { cause });
}

export function damaged(file: string, state = 'is damaged'): FreeholdError {
  return new FreeholdError('BLOB_UNAVAILABLE', `${file} ${state}. Restore it from a backup.`);
}
