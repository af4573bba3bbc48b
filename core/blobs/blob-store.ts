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
      // Nothing names the blob yet, so the store is as sound as before.
      const code = codeOf(cause) === 'ENOSPC' ? 'DISK_FULL' : 'STORAGE_FAILED';
      throw new FreeholdError(
        code,
        `A blob of ${content.length} bytes was not stored: ${messageOf(cause)}.`,
        { cause },
      );
    }
    return infohash;
  }

  async get(infohash: Uint8Array): Promise<Uint8Array> {
    const content = await readFile(this.#fileOf(infohash)).catch(() => undefined);
    if (content?.length && sameBytes(infohashOf(content), infohash)) return content;
    const state = content ? 'is damaged' : 'cannot be read';
    throw new FreeholdError(
      'BLOB_UNAVAILABLE',
      `${this.#fileOf(infohash)} ${state}. Restore it from a backup.`,
    );
  }

  #fileOf(infohash: Uint8Array): string {
    return join(this.#path, toHex(infohash));
  }
}
