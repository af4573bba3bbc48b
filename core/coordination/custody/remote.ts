// Reading from another party's shelf, and believing only what verifies.
import { type Layout, layoutFrom } from '../../blobs/infohash.ts';
import { HASH_BYTES, hashAt, hashPiece, PIECE_LAYER, pieceCount, pieceSize } from '../../blobs/merkle.ts';
import { PartialFile } from '../../blobs/partial-file.ts';
import { atMost } from '../../node/at-most.ts';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import type { Logger } from '../../node/node.ts';
import type { PeerId } from '../../node/peers.ts';
import { sameBytes, toHex } from '../../protocol/bytes.ts';
import { bytesIn } from '../../protocol/page.ts';
import type { CertifiedRoster, Roster } from '../../protocol/roster.ts';
import type { AskOptions } from '../circle.ts';
import type { Lookup, Sources } from '../holder.ts';
import type { Answer, Request } from '../messages.ts';
import type { Call } from '../vendors/calls.ts';
import { CLOSED_EPOCH, LAYOUT, PIECE, READ } from './calls.ts';

const PIECES_AT_ONCE = 8;
const DEADLINE_MS = 60_000;
/** Answers that overflow a shared message are read again, so large ones are better asked for one by one. */
const LARGE_PAGE_BYTES = 32 * 1024;

export interface RemoteParts {
  log: Logger;
  rosters(): CertifiedRoster[];
  contract(): Uint8Array;
  /** Those that can be asked now, the likeliest first. */
  peers(): PeerId[];
  ask<Q, A>(to: PeerId, call: Call<Q, A>, request: Q, options?: AskOptions): Promise<A>;
  /** Sees each page before it is kept, and throws to refuse it. */
  screen?(page: NonNullable<Answer<'read'>>): void;
}

/** The parties on the other side of one contract, as the sources of a holder. */
export class Remote implements Sources {
  readonly self = '';
  readonly #parts: RemoteParts;
  #arePagesLarge = true;

  constructor(parts: RemoteParts) {
    this.#parts = parts;
  }

  get rosters(): CertifiedRoster[] {
    return this.#parts.rosters();
  }

  get roster(): Roster {
    return (this.rosters.at(-1) as CertifiedRoster).roster;
  }

  get witnesses(): PeerId[] {
    return this.#parts.peers();
  }

  isConnected(peer: PeerId): boolean {
    return this.#parts.peers().includes(peer);
  }

  async trusting<T>(_peer: PeerId, check: () => Promise<T> | T): Promise<T> {
    return check();
  }

  note(what: string, error: unknown): void {
    this.#parts.log.debug({ code: FreeholdError.from(error).code }, `${what} failed: ${messageOf(error)}`);
  }

  async ask<M extends Lookup>(to: PeerId, method: M, request: Request<M>): Promise<Answer<M>> {
    if (method === 'closedEpoch')
      return (await this.#ask(to, CLOSED_EPOCH, request as Request<'closedEpoch'>)) as Answer<M>;
    const page = await this.#ask(to, READ, request as Request<'read'>, this.#arePagesLarge);
    this.#arePagesLarge = bytesIn(page?.blocks ?? []) > LARGE_PAGE_BYTES;
    if (page) this.#parts.screen?.(page);
    return page as Answer<M>;
  }

  /**
   * Puts a blob durably at `path`, going on from any earlier try. `prepare` sees its layout before any piece is
   * fetched, and throws to refuse it.
   */
  async download(
    infohash: Uint8Array,
    path: string,
    first?: PeerId,
    prepare?: (layout: Layout) => Promise<void>,
  ): Promise<Layout> {
    for (const peer of new Set([...(first ? [first] : []), ...this.#parts.peers()])) {
      const layout = await this.#layoutAt(peer, infohash);
      if (!layout) continue;
      await prepare?.(layout);
      const partial = await PartialFile.open(path, layout, () => undefined);
      const lanes = Array.from({ length: PIECES_AT_ONCE });
      await atMost(PIECES_AT_ONCE, lanes, () => this.#fill(peer, partial)).finally(() => partial.close());
      if (partial.isWhole) return layout;
    }
    throw new FreeholdError('BLOB_UNAVAILABLE', `Nobody that is linked has all of blob ${toHex(infohash)}.`);
  }

  async #layoutAt(peer: PeerId, infohash: Uint8Array): Promise<Layout | undefined> {
    const shown = await this.#ask(peer, LAYOUT, infohash).catch((error: unknown) =>
      this.note('Finding a blob', error),
    );
    if (!shown || shown.size === 0 || shown.pieceHashes.length !== pieceCount(shown.size) * HASH_BYTES)
      return undefined;
    const layout = layoutFrom(shown.size, shown.pieceHashes);
    return sameBytes(layout.infohash, infohash) ? layout : undefined;
  }

  /** Stops at the first piece that the peer does not give rightly, which is left for the next. */
  async #fill(peer: PeerId, partial: PartialFile): Promise<void> {
    const { infohash, size, pieceHashes } = partial.layout;
    for (let index; (index = partial.take(() => true)) !== undefined;) {
      const piece = await this.#ask(peer, PIECE, { infohash, index }, true).catch((error: unknown) =>
        this.note('Fetching a blob', error),
      );
      const isRight =
        piece?.length === pieceSize(size, index) &&
        sameBytes(hashPiece(piece, size), hashAt(pieceHashes, PIECE_LAYER, index));
      if (!isRight) return;
      await partial.write(index, piece);
    }
  }

  #ask<W, A>(
    to: PeerId,
    call: Call<{ contract: Uint8Array; wanted: W }, A>,
    wanted: W,
    isAlone = false,
  ): Promise<A> {
    return this.#parts.ask(
      to,
      call,
      { contract: this.#parts.contract(), wanted },
      { deadlineMs: DEADLINE_MS, isAlone },
    );
  }
}
