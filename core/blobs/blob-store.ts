import { randomUUID } from 'node:crypto';
import { mkdir, opendir, readFile, rename, rm, stat, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { syncDirectory, writeDurably } from '../node/durable-file.ts';
import { codeOf, FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import type { Node } from '../node/node.ts';
import type { PeerId } from '../node/peers.ts';
import { Rounds } from '../node/rounds.ts';
import { inSlices } from '../node/slices.ts';
import { fromHex, sameBytes, toHex } from '../protocol/bytes.ts';
import { damaged, notStored } from './blob-errors.ts';
import { type Layout, LayoutHasher } from './infohash.ts';
import { Layouts, PIECES_SUFFIX, verifiedLayout } from './layouts.ts';
import { PartialFile } from './partial-file.ts';
import { Seed } from './wire/seed.ts';

/** How many blobs `has` can answer for without touching the disk. */
const MAX_HELD_REMEMBERED = 4096;
/** The coarsest file times in use, FAT's. */
const FILE_TIME_GRAIN_MS = 2000;
/** A download that nothing has added to for this long is not going to be resumed. */
export const STALE_PARTIAL_MS = 24 * 3_600_000;

/** Puts a blob durably at `path`, resuming from its partial file, and resolves with its layout. */
export type FetchBlob = (infohash: Uint8Array, path: string, from?: PeerId) => Promise<Layout>;

/** A blob, its piece hashes or its partial download. */
export interface BlobFile {
  name: string;
  infohash: Uint8Array;
}

/**
 * Immutable objects, one file each, named by infohash. Callers seal what they put here.
 *
 * Whoever is told that a blob is here may name it at any later time, so no sweep of this process discards it.
 * The file's time is the record of that promise, which thus takes no memory, and lapses with the process.
 */
export class BlobStore {
  readonly #path: string;
  readonly #promisedAt = new Date(Math.floor(Date.now() / FILE_TIME_GRAIN_MS) * FILE_TIME_GRAIN_MS);
  /** Blobs that are durable and promised, least recently used first. */
  readonly #held = new Set<string>();
  readonly #fetching = new Map<string, Promise<void>>();
  /** Never held during a download: two members that lack a blob must be able to tell each other so. */
  readonly #changing = new KeyedLock();
  readonly #directorySyncs = new Rounds(() => syncDirectory(this.#path));
  readonly #layouts = new Layouts();
  #fetchBlob: FetchBlob | undefined;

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

  fetchWith(fetchBlob: FetchBlob): void {
    this.#fetchBlob = fetchBlob;
  }

  /** Resolves once the blob is on disk, so an entry that names it may follow. */
  async put(content: Uint8Array): Promise<Uint8Array> {
    const layout = await layoutOf(content);
    const name = toHex(layout.infohash);
    await this.#change(name, async (file) => {
      await writeDurably(file, content, join(this.#path, 'incoming', randomUUID()));
      await this.#adopt(name, layout);
    });
    return layout.infohash;
  }

  /** Whether the blob is durably on this disk. It is not read, so damage goes unnoticed. */
  async has(infohash: Uint8Array): Promise<boolean> {
    const name = toHex(infohash);
    const isHeld =
      this.#held.has(name) ||
      (await this.#change(name, async (file) => {
        if (!(await unlessAbsent(this.#promise(file).then(() => true)))) return false;
        // Whoever gave the file its name may not have lived to sync that.
        await this.#directorySyncs.request();
        return true;
      }));
    if (isHeld) this.#remember(name);
    return isHeld;
  }

  /** Resolves once the blob is durably on this disk. If it must be fetched, `from` is asked first. */
  async hold(infohash: Uint8Array, from?: PeerId): Promise<void> {
    if (await this.has(infohash)) return;
    if (!this.#fetchBlob) throw damaged(this.#fileOf(toHex(infohash)), 'cannot be read');
    await this.#fetch(this.#fetchBlob, infohash, from);
  }

  /** A blob that is missing or damaged is fetched, if there is a circle to fetch it from. */
  async get(infohash: Uint8Array): Promise<Uint8Array> {
    try {
      return await this.#read(infohash);
    } catch (error) {
      if (!this.#fetchBlob) throw error;
      await this.#fetch(this.#fetchBlob, infohash);
      return this.#read(infohash);
    }
  }

  /** Opens a blob for a member to read. Undefined if it is not here. */
  async seed(infohash: Uint8Array): Promise<Seed | undefined> {
    const file = this.#fileOf(toHex(infohash));
    return unlessAbsent(this.#layouts.of(file, infohash).then((layout) => Seed.open(file, layout)));
  }

  async *files(): AsyncGenerator<BlobFile> {
    for await (const { name } of await opendir(this.#path)) {
      const [hex] = /^[0-9a-f]{64}(?=$|\.pieces$|\.[0-9a-f]+\.partial$)/.exec(name) ?? [];
      if (hex) yield { name, infohash: fromHex(hex) };
    }
  }

  /** Deletes a file of a blob that nothing names, unless something yet may. Resolves with its size if it did. */
  discard({ name, infohash }: BlobFile): Promise<number | undefined> {
    const blob = toHex(infohash);
    const path = this.#fileOf(name);
    return this.#change(blob, async (file) => {
      if (this.#fetching.has(blob)) return undefined;
      const found = await unlessAbsent(stat(path));
      if (!found) return undefined;
      const isSpared =
        path === PartialFile.pathFor(file, infohash)
          ? found.mtimeMs > Date.now() - STALE_PARTIAL_MS
          : await this.#isPromised(file);
      if (isSpared) return undefined;
      await rm(path);
      this.#layouts.forget(file);
      return found.size;
    });
  }

  /**
   * Deletes a blob that has lost its last name, whoever was told of it. One that several runs share, a bundle, may be
   * about to gain another, so whoever names a blob that it did not put holds it again afterwards.
   */
  release(infohash: Uint8Array, isNamed: () => Promise<boolean>): Promise<void> {
    const name = toHex(infohash);
    return this.#change(name, async (file) => {
      this.#held.delete(name);
      if (this.#fetching.has(name) || (await isNamed())) return;
      await Promise.all([file, file + PIECES_SUFFIX].map((path) => rm(path, { force: true })));
      this.#layouts.forget(file);
    });
  }

  async #read(infohash: Uint8Array): Promise<Uint8Array> {
    const name = toHex(infohash);
    const content = await readFile(this.#fileOf(name)).catch(() => undefined);
    if (content?.length && sameBytes((await layoutOf(content)).infohash, infohash)) return content;
    this.#held.delete(name);
    throw damaged(this.#fileOf(name), content ? 'is damaged' : 'cannot be read');
  }

  #fetch(fetchBlob: FetchBlob, infohash: Uint8Array, from?: PeerId): Promise<void> {
    const name = toHex(infohash);
    const fetch = async (): Promise<void> => {
      const layout =
        (await this.#change(name, () => this.#salvage(infohash))) ??
        (await fetchBlob(infohash, this.#fileOf(name), from));
      await this.#change(name, () => this.#adopt(name, layout));
    };
    const fetching = this.#fetching.get(name) ?? fetch().finally(() => this.#fetching.delete(name));
    this.#fetching.set(name, fetching);
    return fetching;
  }

  /**
   * Resolves with the blob's layout if it has turned up after all. A damaged file becomes a partial download:
   * it then counts as absent, and only its bad pieces are fetched.
   */
  async #salvage(infohash: Uint8Array): Promise<Layout | undefined> {
    const name = toHex(infohash);
    const file = this.#fileOf(name);
    const layout = await verifiedLayout(file, infohash).catch(() => 'unreadable' as const);
    if (layout === 'unreadable') return undefined;
    if (layout) {
      await this.#directorySyncs.request();
      return layout;
    }
    await rename(file, PartialFile.pathFor(file, infohash));
    this.#held.delete(name);
    return undefined;
  }

  async #adopt(name: string, layout: Layout): Promise<void> {
    const file = this.#fileOf(name);
    await Promise.all([this.#promise(file), this.#layouts.keep(file, layout)]);
    this.#remember(name);
  }

  /** The time is set and not left to the clock, which may have been put back since the store was opened. */
  #promise(file: string): Promise<void> {
    return utimes(file, this.#promisedAt, this.#promisedAt);
  }

  async #isPromised(file: string): Promise<boolean> {
    const found = await unlessAbsent(stat(file));
    return found !== undefined && found.mtimeMs >= this.#promisedAt.getTime();
  }

  #remember(name: string): void {
    this.#held.delete(name);
    this.#held.add(name);
    for (const oldest of this.#held) {
      if (this.#held.size <= MAX_HELD_REMEMBERED) break;
      this.#held.delete(oldest);
    }
  }

  #change<T>(name: string, task: (file: string) => Promise<T>): Promise<T> {
    return this.#changing
      .run(name, () => task(this.#fileOf(name)))
      .catch((cause: unknown) => Promise.reject(cause instanceof FreeholdError ? cause : notStored(cause)));
  }

  #fileOf(name: string): string {
    return join(this.#path, name);
  }
}

async function unlessAbsent<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

async function layoutOf(content: Uint8Array): Promise<Layout> {
  const hasher = new LayoutHasher();
  await inSlices(content, (slice) => hasher.update(slice));
  return hasher.finish();
}
