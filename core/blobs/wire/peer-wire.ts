// bittorrent-protocol, with what it lacks: a limit on frames, safety from malformed ones, and the messages
// of BEP 52 and BEP 9. This is the one place that reaches into it.
import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import bencode from 'bencode';
import Wire from 'bittorrent-protocol';
import { z } from 'zod';
import { MAX_BLOB_BYTES } from '../infohash.ts';
import { HASH_BYTES, LEAF_BYTES, pieceCount } from '../merkle.ts';
import { bencodeExtent } from './bencode-extent.ts';

/** The largest honest frame is the bitfield of the largest blob, at 32 KiB. */
export const MAX_FRAME_BYTES = 64 * 1024;
/** The wire names a v2 torrent by this much of its infohash. */
export const SHORT_INFOHASH_BYTES = 20;

const CLIENT = Buffer.from('-FH0001-');
const HANDSHAKE_BYTES = 68;
const LENGTH_BYTES = 4;
const HAVE = 4;
const PIECE = 7;
const PIECE_HEADER_BYTES = 9;
const EXTENDED = 20;
const OUR_METADATA_ID = 1;
const HASH_MESSAGES = { request: 21, hashes: 22, reject: 23 } as const;
const HASH_RANGE_BYTES = HASH_BYTES + 16;
export const METADATA = { request: 0, data: 1, reject: 2 } as const;

const metadataHeader = z.object({ msg_type: z.int(), piece: z.int() });

/** `count` hashes of one layer from `index` on, with the uncles that prove them through `proofLayers` layers. */
export interface HashRange {
  root: Uint8Array;
  layer: number;
  index: number;
  count: number;
  proofLayers: number;
}

interface Events {
  /** Every block that arrives, asked for or not. */
  block: [Uint8Array];
  hashRequest: [HashRange];
  /** Without hashes, the request was rejected. */
  hashes: [HashRange, Uint8Array | undefined];
  metadata: [{ type: number; piece: number; data: Uint8Array }];
  close: [reason: Error];
}

/** One connection to a BitTorrent peer, over any duplex stream. */
export class PeerWire extends EventEmitter<Events> {
  readonly wire = new Wire();
  readonly #socket: Duplex;
  readonly #gathered: Uint8Array[] = [];
  #unread: Buffer = Buffer.alloc(0);
  #hasHandshake = false;
  #closedBy: Error | undefined;

  constructor(socket: Duplex) {
    super();
    this.#socket = socket;
    const { wire } = this;
    wire.extendedMapping[OUR_METADATA_ID] = 'ut_metadata';
    // Straight to the socket, whose buffer then tells the truth about backpressure.
    wire.push = (bytes): void => (bytes ? this.#send(bytes) : this.close(new Error('it broke the protocol')));
    wire.on('unknownmessage', (message) => this.#readHashMessage(message));
    wire.on(
      'extended',
      (name, message) => name === 'ut_metadata' && this.#readMetadata(message as Uint8Array),
    );
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    socket.on('error', (error) => this.close(error));
    for (const event of ['end', 'close']) socket.on(event, () => this.close(new Error('it hung up')));
  }

  get closedBy(): Error | undefined {
    return this.#closedBy;
  }

  /** Members know each other already, so between them the peer id carries the rest of the infohash. */
  handshake(infohash: Uint8Array, amongMembers = false): void {
    const id = amongMembers
      ? infohash.subarray(SHORT_INFOHASH_BYTES)
      : Buffer.from(randomBytes(6).toString('hex'));
    this.wire.handshake(infohash.subarray(0, SHORT_INFOHASH_BYTES), Buffer.concat([CLIENT, id]));
  }

  /** `listener` is given, in hex, the whole infohash from a member and the short one from anyone else. */
  onHandshake(amongMembers: boolean, listener: (infohash: string) => void): void {
    this.wire.on('handshake', (short: string, peerId: string = '') =>
      listener(amongMembers ? short + peerId.slice(2 * CLIENT.length) : short),
    );
  }

  /** To a member only: the blocks of a blob's one piece, before it asks. */
  volunteerPiece(piece: Uint8Array): void {
    for (let offset = 0; offset < piece.length; offset += LEAF_BYTES)
      this.wire._message(PIECE, [0, offset], piece.subarray(offset, offset + LEAF_BYTES));
  }

  /** To a member only, which numbers the extension as we do. Without `info` it says that the blob is not here. */
  volunteerMetadata(info?: Uint8Array): void {
    const header: Record<string, number> = info
      ? { msg_type: METADATA.data, piece: 0, total_size: info.length }
      : { msg_type: METADATA.reject, piece: 0 };
    const parts = [Uint8Array.of(OUR_METADATA_ID), bencode.encode(header), info ?? new Uint8Array()];
    this.wire._message(EXTENDED, [], Buffer.concat(parts));
  }

  sendHashMessage(type: keyof typeof HASH_MESSAGES, range: HashRange, hashes: Uint8Array[] = []): void {
    const numbers = Buffer.alloc(16);
    [range.layer, range.index, range.count, range.proofLayers].forEach((value, i) =>
      numbers.writeUInt32BE(value, 4 * i),
    );
    this.wire._message(HASH_MESSAGES[type], [], Buffer.concat([range.root, numbers, ...hashes]));
  }

  /** Throws if the peer does not speak BEP 9. */
  sendMetadata(
    header: { msg_type: number; piece: number; total_size?: number },
    data = new Uint8Array(),
  ): void {
    this.wire.extended('ut_metadata', Buffer.concat([bencode.encode(header), data]));
  }

  /** Resolves when the socket can take more, or has closed. */
  drained(): Promise<void> {
    if (this.#closedBy || !this.#socket.writableNeedDrain) return Promise.resolve();
    return new Promise((resolve) => {
      const done = (): void => {
        this.#socket.off('drain', done);
        this.off('close', done);
        resolve();
      };
      this.#socket.once('drain', done);
      this.once('close', done);
    });
  }

  close(reason: Error): void {
    if (this.#closedBy) return;
    this.#closedBy = reason;
    this.#socket.destroy();
    this.emit('close', reason);
  }

  #send(bytes: Uint8Array): void {
    if (this.#closedBy) return;
    if (!this.#socket._writev) return this.#gather(bytes);
    if (!this.#socket.writableCorked) {
      this.#socket.cork();
      process.nextTick(() => this.#socket.uncork());
    }
    this.#socket.write(bytes);
  }

  /** A stream that cannot join corked writes would make a packet of every request and every header. */
  #gather(bytes: Uint8Array): void {
    if (this.#gathered.push(bytes) > 1) return;
    process.nextTick(() => {
      const joined = Buffer.concat(this.#gathered.splice(0));
      if (!this.#closedBy) this.#socket.write(joined);
    });
  }

  /** Hands the wire whole frames only, each checked before any room is made for it. */
  #read(chunk: Buffer): void {
    try {
      for (let rest = chunk; rest.length > 0 && !this.#closedBy;) {
        const begun = this.#unread;
        const size = this.#sizeOfFrame(begun.length > 0 ? begun : rest);
        const taken = rest.subarray(0, size - begun.length);
        rest = rest.subarray(taken.length);
        const frame = begun.length > 0 ? Buffer.concat([begun, taken]) : taken;
        const isWhole = frame.length === this.#sizeOfFrame(frame);
        this.#unread = isWhole ? frame.subarray(0, 0) : frame;
        if (isWhole) this.#accept(frame);
      }
    } catch (error) {
      this.close(error as Error);
    }
  }

  /** As far as is known from its first bytes. */
  #sizeOfFrame(start: Buffer): number {
    if (!this.#hasHandshake) return HANDSHAKE_BYTES;
    const length = start.length < LENGTH_BYTES ? 0 : start.readUInt32BE();
    if (length > MAX_FRAME_BYTES)
      throw new Error(`it sent a frame over the limit of ${MAX_FRAME_BYTES} bytes`);
    return LENGTH_BYTES + length;
  }

  #accept(frame: Buffer): void {
    if (this.#hasHandshake) assertHarmless(frame.subarray(LENGTH_BYTES));
    else if (frame.toString('latin1', 0, 20) !== '\x13BitTorrent protocol')
      throw new Error('it does not speak BitTorrent');
    if (this.#hasHandshake && frame[LENGTH_BYTES] === PIECE)
      this.emit('block', frame.subarray(LENGTH_BYTES + PIECE_HEADER_BYTES));
    this.#hasHandshake = true;
    this.wire._write(frame, () => undefined);
  }

  #readHashMessage(message: Uint8Array): void {
    const [type] = message;
    if (type !== HASH_MESSAGES.request && type !== HASH_MESSAGES.hashes && type !== HASH_MESSAGES.reject)
      return;
    const body = Buffer.from(message.subarray(1));
    const number = (i: number): number => body.readUInt32BE(HASH_BYTES + 4 * i);
    const range = {
      root: body.subarray(0, HASH_BYTES),
      layer: number(0),
      index: number(1),
      count: number(2),
      proofLayers: number(3),
    };
    if (type === HASH_MESSAGES.request) this.emit('hashRequest', range);
    else
      this.emit('hashes', range, type === HASH_MESSAGES.hashes ? body.subarray(HASH_RANGE_BYTES) : undefined);
  }

  #readMetadata(message: Uint8Array): void {
    const end = bencodeExtent(message);
    const header = metadataHeader.safeParse(bencode.decode(message.subarray(0, end))).data;
    if (!header) throw new Error('it sent a malformed metadata message');
    this.emit('metadata', { type: header.msg_type, piece: header.piece, data: message.subarray(end) });
  }
}

function assertHarmless(message: Buffer): void {
  const [type, extension = 0] = message;
  if (type === HAVE && message.readUInt32BE(1) >= pieceCount(MAX_BLOB_BYTES))
    throw new Error('it claims a piece over the limit');
  const isBencoded = type === EXTENDED && extension <= OUR_METADATA_ID;
  if (isBencoded && bencodeExtent(message.subarray(2)) === undefined)
    throw new Error('it sent malformed bencoding');
}
