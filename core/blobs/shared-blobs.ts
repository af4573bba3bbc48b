import { randomUUID } from 'node:crypto';
import { mkdir, readdir, readFile, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { syncDirectory, writeDurably } from '../node/durable-file.ts';
import { FreeholdError } from '../node/errors.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import type { Node } from '../node/node.ts';
import { toHex } from '../protocol/bytes.ts';
import { damaged, notStored } from './blob-errors.ts';
import { type Layout, LayoutHasher, layoutFrom } from './infohash.ts';
import { Seed } from './wire/seed.ts';
import { SHORT_INFOHASH_BYTES } from './wire/peer-wire.ts';

const MAX_SHARED_BLOBS = 10_000;
/** So that the peers of one object share its hashes, and a new connection costs no hashing. */
const LAYOUTS_KEPT = 16;
const PIECES = '.pieces';

const shortOf = (infohash: string): string => infohash.slice(0, 2 * SHORT_INFOHASH_BYTES);

/**
 * The objects that an operator has chosen to share, each beside the hashes of its pieces. They lie apart from
 * the blobs of runs, so a peer that learns the infohash of a payload or a bundle cannot ask for it.
 */
export class SharedBlobs {
  readonly #node: Node;
  readonly #path: string;
  readonly #byShortInfohash = new Map<string, string>();
  readonly #layouts = new Map<string, Promise<Layout>>();
  readonly #changing = new KeyedLock();

  private constructor(node: Node) {
    this.#node = node;
    this.#path = join(node.data.path, 'blobs', 'shared');
  }

  static async open(node: Node): Promise<SharedBlobs> {
    const shared = new SharedBlobs(node);
    await mkdir(shared.#path, { recursive: true, mode: 0o700 });
    await syncDirectory(join(shared.#path, '..'));
    const names = new Set(await readdir(shared.#path));
    for (const name of names) {
      // A crash leaves an upload, or the hashes of an object that is not there.
      const isLeftOver =
        name.startsWith('incoming-') || (name.endsWith(PIECES) && !names.has(name.slice(0, -PIECES.length)));
      if (isLeftOver) await rm(join(shared.#path, name));
      else if (/^[0-9a-f]{64}$/.test(name)) shared.#byShortInfohash.set(shortOf(name), name);
    }
    return shared;
  }

  get infohashes(): string[] {
    return [...this.#byShortInfohash.values()];
  }

  /** Resolves once the object is on disk. */
  async put(content: AsyncIterable<Uint8Array>): Promise<Layout> {
    if (this.#byShortInfohash.size >= MAX_SHARED_BLOBS) {
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `A node shares at most ${MAX_SHARED_BLOBS} blobs. Remove one first.`,
      );
    }
    const hasher = new LayoutHasher();
    const incoming = join(this.#path, `incoming-${randomUUID()}`);
    try {
      await writeDurably(incoming, hasher.tap(this.#whileThereIsRoom(content)));
      const layout = hasher.finish();
      const infohash = toHex(layout.infohash);
      await this.#changing.run(infohash, async () => {
        await writeDurably(this.#fileOf(infohash) + PIECES, layout.pieceHashes, incoming + PIECES);
        await rename(incoming, this.#fileOf(infohash));
        await syncDirectory(this.#path);
        this.#byShortInfohash.set(shortOf(infohash), infohash);
      });
      return layout;
    } catch (cause) {
      await rm(incoming, { force: true });
      throw cause instanceof FreeholdError ? cause : notStored(cause);
    }
  }

  remove(infohash: string): Promise<void> {
    return this.#changing.run(infohash, async () => {
      await rm(this.pathOf(infohash), { force: true });
      this.#byShortInfohash.delete(shortOf(infohash));
      await syncDirectory(this.#path);
      await rm(this.#fileOf(infohash) + PIECES, { force: true });
    });
  }

  pathOf(infohash: string): string {
    if (this.#byShortInfohash.get(shortOf(infohash)) === infohash) return this.#fileOf(infohash);
    throw new FreeholdError('BLOB_NOT_FOUND', `This node shares no blob ${infohash}.`);
  }

  /** For a peer, which names an object by the start of its infohash. */
  async seed(shortInfohash: string): Promise<Seed | undefined> {
    const infohash = this.#byShortInfohash.get(shortInfohash);
    if (!infohash) return undefined;
    const layout = this.#layouts.get(infohash) ?? this.#readLayout(infohash);
    this.#layouts.delete(infohash);
    this.#layouts.set(infohash, layout);
    for (const [oldest] of this.#layouts) if (this.#layouts.size > LAYOUTS_KEPT) this.#layouts.delete(oldest);
    return Seed.open(this.#fileOf(infohash), await layout);
  }

  async #readLayout(infohash: string): Promise<Layout> {
    const file = this.#fileOf(infohash);
    const layout = await Promise.all([stat(file), readFile(file + PIECES)])
      .then(([{ size }, pieceHashes]) => layoutFrom(size, pieceHashes))
      .catch(() => undefined);
    if (layout && toHex(layout.infohash) === infohash) return layout;
    this.#layouts.delete(infohash);
    throw damaged(file);
  }

  /** An upload must not take the room that runs need to record their steps. */
  async *#whileThereIsRoom(content: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of content) {
      this.#node.health.assertRoom();
      yield chunk;
    }
  }

  #fileOf(infohash: string): string {
    return join(this.#path, infohash);
  }
}
