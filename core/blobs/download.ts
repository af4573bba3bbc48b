import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { FreeholdError, messageOf } from '../node/errors.ts';
import { toHex } from '../protocol/bytes.ts';
import type { Layout } from './infohash.ts';
import { PIECE_BYTES, pieceCount } from './merkle.ts';
import { PartialFile } from './partial-file.ts';
import { Lie, Refusal, Source } from './wire/source.ts';

const MAX_PEERS_AT_ONCE = 8;
const MAX_MEMBERS_AT_ONCE = 4;
/** How long the first member may be silent before the others are asked too. */
const HEAD_START_MS = 500;
const MAX_PEERS_REMEMBERED = 1024;
const PIECES_IN_FLIGHT_PER_PEER = 8;
const LOOK_FOR_PEERS_MS = 1000;
const MAX_REASONS_SHOWN = 5;

/** Somewhere an object may be had. The transport is the caller's business. */
export interface Peer {
  name: string;
  connect(): Promise<Duplex>;
}

export interface DownloadOptions {
  infohash: Uint8Array;
  path: string;
  /** Asked again every second, so peers may come and go. */
  peers(): Peer[];
  /** Gives up after this long without a verified piece. A single peer gets a third of it. */
  deadlineMs: number;
  /**
   * The peers are a circle's members, likeliest first. That one is asked alone, unless it fails, is silent or
   * the object is large. Nobody else could have the object, so once all have refused there is no waiting.
   */
  amongMembers?: boolean;
  /** Ends the download with its reason. */
  signal?: AbortSignal;
  onLayout?(layout: Layout): void;
  /** May throw a coded error to end the download. */
  onProgress?(bytesHeld: number, size: number): void;
  onPiece?(bytes: number): void;
  onLie?(peer: string, lie: Error): void;
}

export interface Downloaded {
  size: number;
  /** The bytes that each peer supplied. What they fall short of `size` was already on disk. */
  received: Record<string, number>;
  /** The peers that sent what does not match the infohash. */
  liars: string[];
}

/** Fetches an object from its infohash alone, from several peers at once, verifying every piece. */
export function download(options: DownloadOptions): Promise<Downloaded> {
  return new Download(options).run();
}

class Download {
  readonly #options: DownloadOptions;
  readonly #active = new Map<string, Promise<void>>();
  readonly #sources = new Set<Source>();
  /** Why each peer was last dropped. Those that have failed go to the back of the line, and liars leave it. */
  readonly #failures = new Map<string, Error>();
  readonly #received = new Map<string, number>();
  /** Aborts when the object is whole, or with the error that ends the attempt. */
  readonly #over = new AbortController();
  readonly #deadline: NodeJS.Timeout;
  #partial: Promise<PartialFile> | undefined;
  #peersAtOnce: number;

  constructor(options: DownloadOptions) {
    this.#options = options;
    this.#peersAtOnce = options.amongMembers ? 1 : MAX_PEERS_AT_ONCE;
    const within = ` within ${options.deadlineMs / 1000} s`;
    this.#deadline = setTimeout(() => this.#over.abort(this.#unavailable(within)), options.deadlineMs);
  }

  async run(): Promise<Downloaded> {
    await this.#dialUntilOver();
    for (const source of this.#sources) source.close(new Error('the download is over'));
    await Promise.all(this.#active.values());

    const partial = await this.#partial?.catch(() => undefined);
    await partial?.close().catch((error: unknown) => Promise.reject(this.#unwritable(error)));
    if (!partial?.isWhole) throw this.#over.signal.reason;
    const liars = [...this.#failures].filter(([, error]) => error instanceof Lie).map(([name]) => name);
    return { size: partial.layout.size, received: Object.fromEntries(this.#received), liars };
  }

  async #dialUntilOver(): Promise<void> {
    const { signal } = this.#options;
    const over = once(this.#over.signal, 'abort');
    const stop = (): void => this.#over.abort(signal?.reason);
    const looking = setInterval(() => this.#dialMore({ retry: true }), LOOK_FOR_PEERS_MS);
    const headStart = setTimeout(() => !this.#partial && this.#widen(), HEAD_START_MS);
    signal?.addEventListener('abort', stop);
    if (signal?.aborted) stop();
    this.#dialMore({ retry: false });
    await over;
    signal?.removeEventListener('abort', stop);
    for (const timer of [looking, headStart, this.#deadline]) clearTimeout(timer);
  }

  #widen(): void {
    this.#peersAtOnce = Math.max(this.#peersAtOnce, MAX_MEMBERS_AT_ONCE);
    this.#dialMore({ retry: false });
  }

  #dialMore({ retry }: { retry: boolean }): void {
    if (this.#over.signal.aborted) return;
    const order = [...this.#failures.keys()];
    const candidates = this.#options.peers().sort((a, b) => order.indexOf(a.name) - order.indexOf(b.name));
    if (this.#isHopeless(candidates)) return this.#over.abort(this.#unavailable(''));
    for (const peer of candidates) {
      const { name } = peer;
      const failure = this.#failures.get(name);
      if (this.#active.size >= this.#peersAtOnce) return;
      if (this.#active.has(name) || failure instanceof Lie || (failure && !retry)) continue;
      const session = this.#fetchFrom(peer).catch((error: Error) => this.#noteFailure(name, error));
      this.#active.set(
        name,
        session.finally(() => {
          this.#active.delete(name);
          // A failure that is not remembered would be repeated without a pause.
          if (this.#failures.has(name)) this.#widen();
        }),
      );
    }
  }

  #isHopeless(peers: Peer[]): boolean {
    if (!this.#options.amongMembers || this.#active.size > 0) return false;
    return peers
      .map(({ name }) => this.#failures.get(name))
      .every((failure) => failure instanceof Refusal || failure instanceof Lie);
  }

  #noteFailure(name: string, error: Error): void {
    // Found in metadata that matches the infohash, so no other peer could do better.
    if (error instanceof FreeholdError && error.code !== 'CONFIG_INVALID') this.#over.abort(error);
    if (error instanceof Lie) this.#options.onLie?.(name, error);
    else if (this.#over.signal.aborted) return;
    this.#failures.delete(name);
    if (this.#failures.size < MAX_PEERS_REMEMBERED) this.#failures.set(name, error);
  }

  async #fetchFrom(peer: Peer): Promise<void> {
    const { infohash, path, deadlineMs, amongMembers } = this.#options;
    const source = new Source(await peer.connect(), infohash, deadlineMs / 3, amongMembers);
    this.#sources.add(source);
    try {
      this.#over.signal.throwIfAborted();
      if (!this.#partial) {
        const layout = await source.layout();
        this.#partial ??= PartialFile.open(path, layout, () => this.#deadline.refresh());
        this.#options.onLayout?.(layout);
      }
      const partial = await this.#partial.catch((error: unknown) => Promise.reject(this.#unwritable(error)));
      this.#noteProgress(partial);
      source.showInterest();
      const pieces = pieceCount(partial.layout.size);
      if (pieces > PIECES_IN_FLIGHT_PER_PEER) this.#widen();
      // The first lane to fail closes the source, which ends the others, and all give their pieces back.
      const lanes = Array.from({ length: Math.min(pieces, PIECES_IN_FLIGHT_PER_PEER) }, () =>
        this.#fetchPieces(peer.name, source, partial).catch((error: Error) => source.close(error)),
      );
      await Promise.all(lanes);
      await source.until(() => false);
    } finally {
      source.close(new Error('it was dropped'));
      this.#sources.delete(source);
    }
  }

  /** Runs until the source is closed. */
  async #fetchPieces(name: string, source: Source, partial: PartialFile): Promise<never> {
    const buffer = Buffer.allocUnsafe(Math.min(PIECE_BYTES, partial.layout.size));
    for (;;) {
      // While the last pieces are on their way from others, this peer is idle and not slow.
      const index = await source.until(
        () => partial.take((wanted) => source.offers(wanted)),
        () => partial.hasWanted,
      );
      let piece: Uint8Array | undefined;
      try {
        piece = await source.piece(partial.layout, index, buffer);
      } finally {
        if (!piece) this.#giveBack(partial, index, source);
      }
      if (!piece) continue;
      await partial.write(index, piece).catch((error: unknown) => Promise.reject(this.#unwritable(error)));
      this.#received.set(name, (this.#received.get(name) ?? 0) + piece.length);
      this.#options.onPiece?.(piece.length);
      this.#deadline.refresh();
      this.#noteProgress(partial);
    }
  }

  #giveBack(partial: PartialFile, index: number, by: Source): void {
    partial.giveBack(index);
    for (const source of this.#sources) if (source !== by) source.recheck();
  }

  #noteProgress(partial: PartialFile): void {
    this.#options.onProgress?.(partial.bytesHeld, partial.layout.size);
    if (partial.isWhole) this.#over.abort();
  }

  #unwritable(cause: unknown): FreeholdError {
    return new FreeholdError('FILE_UNWRITABLE', `Cannot write ${this.#options.path}: ${messageOf(cause)}.`, {
      cause,
    });
  }

  #unavailable(within: string): FreeholdError {
    const { infohash } = this.#options;
    const reasons = [...this.#failures]
      .slice(0, MAX_REASONS_SHOWN)
      .map(([name, { message }]) => `${name}: ${message}`);
    const tried = reasons.length > 0 ? `\n${reasons.join('\n')}` : ' No peer was found.';
    return new FreeholdError('BLOB_UNAVAILABLE', `No peer supplied ${toHex(infohash)}${within}.${tried}`);
  }
}
