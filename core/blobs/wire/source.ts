import type { Duplex } from 'node:stream';
import { sameBytes, toHex } from '../../protocol/bytes.ts';
import { decodeInfo, type Info, type Layout, MAX_INFO_BYTES, notCanonical } from '../infohash.ts';
import {
  HASH_BYTES,
  hashAt,
  hashPiece,
  heightOver,
  LEAF_BYTES,
  PIECE_BYTES,
  PIECE_LAYER,
  pieceCount,
  pieceSize,
  rootOf,
  sha256,
} from '../merkle.ts';
import { METADATA, PeerWire, SHORT_INFOHASH_BYTES } from './peer-wire.ts';
import { MAX_HASHES_PER_REQUEST } from './seed.ts';

/** A peer sent what does not match the infohash. */
export class Lie extends Error {}

/** A member said that it does not have the object. */
export class Refusal extends Error {}

/** A peer from which one object is fetched. Nothing that it says is returned before it has been checked. */
export class Source {
  readonly #peer: PeerWire;
  readonly #infohash: Uint8Array;
  readonly #waiting = new Set<{ isOwed(): boolean; check(): void; fail(error: Error): void }>();
  /** Runs from the last thing that the peer delivered, and counts only while it owes something. */
  readonly #patience: NodeJS.Timeout;
  #metadata: { data: Uint8Array | undefined } | undefined;
  #hashes: { index: number; hashes: Uint8Array | undefined } | undefined;
  /** The blocks that a member sent ahead of the metadata. */
  readonly #volunteered: Uint8Array[] = [];

  constructor(socket: Duplex, infohash: Uint8Array, patienceMs: number, amongMembers = false) {
    const peer = (this.#peer = new PeerWire(socket));
    this.#infohash = infohash;
    this.#patience = setTimeout(() => {
      if (this.#isOwed) peer.close(new Error('it stalled'));
      else this.#patience.refresh();
    }, patienceMs);
    peer.on('close', (reason) => {
      clearTimeout(this.#patience);
      for (const waiter of this.#waiting) waiter.fail(reason);
    });
    peer.wire.on('handshake', (theirs) => {
      if (theirs !== toHex(infohash.subarray(0, SHORT_INFOHASH_BYTES)))
        peer.close(new Lie('it serves another torrent'));
    });
    peer.on('metadata', ({ type, data }) => {
      if (amongMembers && type === METADATA.reject) peer.close(new Refusal('it does not have it'));
      if (type !== METADATA.request) this.#metadata = { data: type === METADATA.data ? data : undefined };
    });
    peer.on('block', (block) => {
      if (!amongMembers || this.#metadata) return;
      if (this.#volunteered.push(block) > PIECE_BYTES / LEAF_BYTES)
        peer.close(new Lie('it sent more than a piece unasked'));
    });
    peer.on('hashes', ({ index }, hashes) => (this.#hashes = { index, hashes }));
    // After the wire's own listener, so that every frame in the chunk has been taken in.
    socket.on('data', () => this.recheck());
    peer.handshake(infohash, amongMembers);
  }

  /** Learns the object's size and the hash of each piece from the infohash alone (BEP 9 and BEP 52). */
  async layout(): Promise<Layout> {
    const info = await this.#info();
    const pieces = pieceCount(info.size);
    const parts: Uint8Array[] = [];
    const count = Math.min(MAX_HASHES_PER_REQUEST, 2 ** heightOver(pieces));
    for (let index = 0; pieces > 1 && index < pieces; index += count) {
      this.#peer.sendHashMessage('request', {
        root: info.root,
        layer: PIECE_LAYER,
        index,
        count,
        proofLayers: 0,
      });
      const { hashes } = await this.until(() => this.#hashes?.index === index && this.#hashes);
      if (!hashes) throw new Error('it has no hashes to give');
      parts.push(hashes.subarray(0, count * HASH_BYTES));
    }
    const pieceHashes = pieces > 1 ? Buffer.concat(parts, pieces * HASH_BYTES) : info.root;
    if (!sameBytes(rootOf(pieceHashes), info.root)) throw new Lie('its hashes do not match the infohash');
    return { ...info, infohash: this.#infohash, pieceHashes };
  }

  /** Whether the peer has a piece and will send it now. */
  offers(index: number): boolean {
    return !this.#peer.wire.peerChoking && this.#peer.wire.peerPieces.get(index);
  }

  showInterest(): void {
    this.#peer.wire.interested();
  }

  /** Reads a piece, using `into` for room. Undefined if the peer has stopped sending for now. */
  async piece(
    { size, pieceHashes }: Layout,
    index: number,
    into: Uint8Array,
  ): Promise<Uint8Array | undefined> {
    const length = pieceSize(size, index);
    const piece =
      this.#volunteered.length > 0
        ? Buffer.concat(this.#volunteered.splice(0), length)
        : await this.#request(index, into.subarray(0, length));
    if (piece && !sameBytes(hashPiece(piece, size), hashAt(pieceHashes, PIECE_LAYER, index)))
      throw new Lie(`its piece ${index} is wrong`);
    return piece;
  }

  /** Waits for `condition` to give a value. It is tried whenever the peer speaks, and on `recheck`. */
  until<T>(condition: () => T | false | undefined, isOwed = (): boolean => true): Promise<T> {
    return new Promise((resolve, reject) => {
      const fail = (error: Error): void => {
        this.#waiting.delete(waiter);
        reject(error);
      };
      const check = (): void => {
        const value = condition();
        if (value === false || value === undefined) return;
        this.#waiting.delete(waiter);
        this.#patience.refresh();
        resolve(value);
      };
      const waiter = { isOwed, check, fail };
      if (this.#peer.closedBy) return fail(this.#peer.closedBy);
      if (isOwed() && !this.#isOwed) this.#patience.refresh();
      this.#waiting.add(waiter);
      check();
    });
  }

  recheck(): void {
    for (const waiter of this.#waiting) waiter.check();
  }

  close(reason: Error): void {
    this.#peer.close(reason);
  }

  get #isOwed(): boolean {
    return [...this.#waiting].some((waiter) => waiter.isOwed());
  }

  async #request(index: number, piece: Uint8Array): Promise<Uint8Array | undefined> {
    let missing = 0;
    let isChoked = false;
    for (let offset = 0; offset < piece.length; offset += LEAF_BYTES) {
      missing++;
      this.#peer.wire.request(index, offset, Math.min(LEAF_BYTES, piece.length - offset), (_error, block) => {
        missing--;
        if (block) piece.set(block, offset);
        else isChoked = true;
      });
    }
    await this.until(() => missing === 0);
    return isChoked ? undefined : piece;
  }

  async #info(): Promise<Info> {
    const size = await this.until(() => this.#peer.wire.peerExtendedHandshake.metadata_size);
    // Anything larger is another kind of torrent, or a peer's claim that it is. It is not asked for.
    if (typeof size !== 'number' || size > MAX_INFO_BYTES)
      throw new Lie(`its metadata is over ${MAX_INFO_BYTES} bytes. ${notCanonical().message}`);
    if (!this.#metadata) this.#peer.sendMetadata({ msg_type: METADATA.request, piece: 0 });
    const { data } = await this.until(() => this.#metadata);
    if (!data) throw new Error('it has no metadata to give');
    if (!sameBytes(sha256(data), this.#infohash)) throw new Lie('its metadata does not match the infohash');
    return decodeInfo(data);
  }
}
