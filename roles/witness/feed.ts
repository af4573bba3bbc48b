import type { Circle } from '../../core/coordination/circle.ts';
import type { BlobHolder } from '../../core/coordination/history/keeping.ts';
import {
  type FeedCursor,
  feedPlace,
  MAX_FEED_ITEMS,
  release,
  type Release,
  type Request,
} from '../../core/coordination/messages.ts';
import type { Archive } from '../../core/journal/archive.ts';
import { BlobNames, DEPLOYED } from '../../core/journal/blob-names.ts';
import { rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { randomBytes } from '../../core/keys/cipher.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { encode, versioned } from '../../core/protocol/codec.ts';
import { dossier, type Dossier } from '../../core/protocol/dossier.ts';
import { isPageFull } from '../../core/protocol/page.ts';
import { ProtocolError } from '../../core/protocol/protocol-error.ts';
import { partiesOf } from '../../core/protocol/roster.ts';
import { statement } from '../../core/protocol/signature.ts';
import type { Fitness } from './fitness.ts';

const CURSOR = statement('feed cursor', feedPlace);
const BOOT_BYTES = 16;
/** Well within the deadline of a call. */
export const NEWS_WAIT_MS = 5000;

export interface FeedParts {
  circle: Circle;
  archive: Archive;
  blobs: BlobHolder;
  fitness: Fitness;
}

/** Tells members which runs have changed since they last asked, and which bundle is current for each party. */
export class Feed {
  readonly #parts: FeedParts;
  readonly #releases: Table<Release>;
  readonly #boot = randomBytes(BOOT_BYTES);
  readonly #changesAtBoot: number;
  /** The last change that each member has said it has. */
  readonly readers = new Map<PeerId, number>();
  readonly #current = new Map<string, Release>();
  readonly #awaitingNews = new Set<() => void>();

  private constructor(parts: FeedParts) {
    this.#parts = parts;
    this.#releases = parts.circle.disk.table('release', versioned('release', 1, release));
    this.#changesAtBoot = parts.archive.lastChange;
  }

  static async open(parts: FeedParts): Promise<Feed> {
    const { circle, archive, fitness } = parts;
    const feed = new Feed(parts);
    for await (const { key, value } of rowsOf(feed.#releases)) feed.#current.set(key, value);
    circle.serve('feed', async ({ cursor, released }, from) => {
      if (cursor) await feed.#check(cursor);
      feed.readers.set(from, cursor?.place.change ?? 0);
      fitness.assertFit();
      return { ...(await feed.#after(cursor)), releases: feed.#releasesAfter(released, from) };
    });
    circle.serve('news', async ({ cursor, released }, from) => {
      const isAbreast = cursor?.place.change === archive.lastChange;
      if (isAbreast && feed.#releasesAfter(released, from).length === 0) await feed.#nextNews();
      return {};
    });
    archive.on('change', () => feed.#announce());
    circle.serve('publish', async (published, from) => {
      fitness.assertFit();
      if (published.party !== circle.member(from)?.party)
        throw new FreeholdError('NOT_AUTHORIZED', 'An executor publishes only for its own party.');
      await feed.keep(published, from);
      return {};
    });
    return feed;
  }

  /** Of the parties that are in the circle. */
  get releases(): Release[] {
    return partiesOf(this.#parts.circle.roster).flatMap((party) => this.#current.get(party) ?? []);
  }

  async keep(published: Release, from: PeerId): Promise<void> {
    const { circle, blobs } = this.#parts;
    await blobs.hold(published.infohash, from);
    new BlobNames(circle.disk).add(DEPLOYED, [published.infohash]);
    await blobs.hold(published.infohash, from);
    const { party, atMs } = published;
    if (partiesOf(circle.roster).includes(party) && atMs > (this.#current.get(party)?.atMs ?? 0)) {
      this.#current.set(party, published);
      this.#releases.put(party, published);
      this.#announce();
    }
    await circle.disk.sync();
  }

  #releasesAfter(released: Request<'feed'>['released'], from: PeerId): Release[] {
    const reader = this.#parts.circle.member(from);
    return this.releases.filter(
      ({ party, atMs }) =>
        (reader?.role === 'witness' || (reader?.role === 'executor' && reader.party === party)) &&
        atMs > (released.find((each) => each.party === party)?.atMs ?? 0),
    );
  }

  #nextNews(): Promise<void> {
    return new Promise((resolve) => {
      const answer = (): void => {
        stopWaiting();
        this.#awaitingNews.delete(answer);
        resolve();
      };
      const stopWaiting = this.#parts.circle.clock.after(NEWS_WAIT_MS, answer);
      this.#awaitingNews.add(answer);
    });
  }

  #announce(): void {
    for (const answer of this.#awaitingNews) answer();
  }

  /** A cursor was given out only for what was on disk, so one from beyond the last start proves a rollback. */
  async #check({ place, signature }: FeedCursor): Promise<void> {
    const { circle, fitness } = this.#parts;
    if (sameBytes(place.boot, this.#boot) || place.change <= this.#changesAtBoot) return;
    if (!CURSOR.isSigned(place, circle.keyPair.publicKey, signature))
      throw new ProtocolError('SIGNATURE_INVALID', 'The cursor is not one that this witness gave out.');
    if (!fitness.problem) await fitness.record('rolled back');
  }

  async #after(
    cursor: FeedCursor | null,
  ): Promise<{ dossiers: Dossier[]; cursor: FeedCursor; hasMore: boolean }> {
    const { circle, archive } = this.#parts;
    const latest = archive.lastChange;
    let change = cursor?.place.change ?? 0;
    if (cursor && change >= latest) return { dossiers: [], cursor, hasMore: false };

    const dossiers: Dossier[] = [];
    let bytes = 0;
    const changes = await archive.changedSince(change, MAX_FEED_ITEMS);
    // The last changes may have gone with their runs.
    if (changes.length === 0) change = latest;
    for (const changed of changes) {
      const found = await archive.get(changed.runId);
      if (found) dossiers.push(found);
      change = changed.change;
      if (found && isPageFull(0, (bytes += encode(dossier, found).length))) break;
    }
    await circle.disk.sync();
    const place = { boot: this.#boot, change };
    return {
      dossiers,
      cursor: { place, signature: CURSOR.sign(place, circle.keyPair) },
      hasMore: change < latest,
    };
  }
}
