import type { SecretStream } from 'hyperdht';
import { decode, encode } from '../../protocol/codec.ts';
import { FreeholdError } from '../errors.ts';
import { CHUNK_BYTES, type Drop, type Frame, frame, MAX_FRAME_BYTES } from './frames.ts';

/** Past this, no further request or long answer is queued for the peer. */
const MAX_QUEUED_BYTES = 64 * 1024 * 1024;
/** Past this, the peer takes not even refusals, and loses the connection. */
const MAX_BACKLOG_BYTES = MAX_QUEUED_BYTES + 16 * 1024 * 1024;
/** What a queued frame costs beside its bytes. */
const OVERHEAD_BYTES = 128;

const LANES = ['brief', 'requests', 'answers', 'tunnels'] as const;
/** Frames keep their order within a lane. The lanes take turns, a chunk's worth at a time. */
export type Lane = (typeof LANES)[number];

interface Queued {
  message: Uint8Array;
  onSent: (() => void) | undefined;
}

export interface WireListener {
  onFrame(frame: Frame): void;
  onInvalid: Drop;
  onClose(): void;
}

/** Frames in and out of one Noise session, queued here and not in the socket, so that bulk can be overtaken. */
export class Wire {
  readonly socket: SecretStream;
  /** Admission listens first, and then the link. */
  listener: WireListener;
  readonly #lanes: Record<Lane, Queued[]> = { brief: [], requests: [], answers: [], tunnels: [] };
  #turn = 0;
  #turnBytes = 0;
  #queuedBytes = 0;
  #last: Frame | undefined;
  #isBlocked = false;
  #isPumping = false;
  #isClosed = false;

  constructor(socket: SecretStream, listener: WireListener) {
    this.socket = socket;
    this.listener = listener;
    socket.on('data', (message) => this.#receive(message));
    socket.on('drain', () => {
      this.#isBlocked = false;
      this.#pump();
    });
    socket.on('error', () => this.close());
    socket.on('end', () => this.close());
    socket.on('close', () => this.close());
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  hasRoomFor(bytes: number): boolean {
    return this.#queuedBytes + bytes <= MAX_QUEUED_BYTES;
  }

  /** `onSent` is called once the socket has taken the frame, and never if the wire closes first. */
  send(lane: Lane, value: Frame, onSent?: () => void): void {
    if (this.#isClosed) return;
    const message = encode(frame, value);
    this.#lanes[lane].push({ message, onSent });
    this.#queuedBytes += message.length + OVERHEAD_BYTES;
    if (this.#queuedBytes > MAX_BACKLOG_BYTES) this.close();
    else this.#pump();
  }

  /** Sends a frame once every lane is empty. */
  sendLast(value: Frame): void {
    this.#last = value;
    this.#pump();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    for (const lane of LANES) this.#lanes[lane] = [];
    this.socket.destroy();
    this.listener.onClose();
  }

  #receive(message: Uint8Array): void {
    if (this.#isClosed) return;
    if (message.length > MAX_FRAME_BYTES) return this.listener.onInvalid('OVERSIZED');
    let received: Frame;
    try {
      received = decode(frame, message);
    } catch (error) {
      return this.listener.onInvalid(FreeholdError.from(error).code);
    }
    this.listener.onFrame(received);
  }

  #pump(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    while (!this.#isBlocked && !this.#isClosed && this.#queuedBytes > 0) {
      const lane = this.#lanes[LANES[this.#turn] ?? 'brief'];
      const next = this.#turnBytes < CHUNK_BYTES ? lane.shift() : undefined;
      if (!next) {
        this.#turn = (this.#turn + 1) % LANES.length;
        this.#turnBytes = 0;
        continue;
      }
      this.#turnBytes += next.message.length;
      this.#queuedBytes -= next.message.length + OVERHEAD_BYTES;
      this.#isBlocked = !this.socket.write(next.message);
      next.onSent?.();
    }
    this.#isPumping = false;
    const last = this.#last;
    if (!last || this.#queuedBytes > 0) return;
    this.#last = undefined;
    this.send('brief', last);
  }
}
