import { Duplex } from 'node:stream';
import { NO_BYTES } from '../../protocol/bytes.ts';
import { CHUNK_BYTES, type FrameOf } from './frames.ts';
import type { Wire } from './wire.ts';

/** What a writer may send beyond what the reader has taken. */
export const TUNNEL_WINDOW_BYTES = 1024 * 1024;
const GRANT_BYTES = TUNNEL_WINDOW_BYTES / 4;

/** One end of a byte stream. A slow reader stops its writer by withholding credit, and stops nothing else. */
export class Tunnel extends Duplex {
  readonly #id: number;
  readonly #wire: Wire;
  readonly #onOver: () => void;
  #creditBytes = TUNNEL_WINDOW_BYTES;
  /** Received, and not yet granted anew. */
  #owedBytes = 0;
  #unsent = NO_BYTES;
  #onWritten: (() => void) | undefined;
  #isChunkQueued = false;
  #hasSentEnd = false;
  #hasReceivedEnd = false;
  #isOver = false;

  /** `onOver` is called once, when the tunnel has no more use for the connection. */
  constructor(id: number, wire: Wire, onOver: () => void) {
    super();
    this.#id = id;
    this.#wire = wire;
    this.#onOver = onOver;
    // A peer can cut a tunnel at any time, which must not end a process that has no listener yet.
    this.on('error', () => undefined);
  }

  /** False if the frame breaks the rules of the stream. */
  receive(frame: FrameOf<'data' | 'credit' | 'end'>): boolean {
    if (frame.type === 'credit') {
      this.#creditBytes += frame.grantedBytes;
      if (this.#creditBytes > TUNNEL_WINDOW_BYTES) return false;
      this.#sendMore();
      return true;
    }
    if (this.#hasReceivedEnd) return false;
    if (frame.type === 'end') {
      this.#hasReceivedEnd = true;
      if (this.#hasSentEnd) this.#leave();
      this.push(null);
      return true;
    }
    this.#owedBytes += frame.bytes.length;
    if (this.#owedBytes > TUNNEL_WINDOW_BYTES) return false;
    if (this.push(frame.bytes)) this.#grant();
    return true;
  }

  /** Destroys the tunnel without a word to the other end, which is gone. */
  lose(error: Error): void {
    this.#leave();
    this.destroy(error);
  }

  override _read(): void {
    this.#grant();
  }

  override _write(bytes: Uint8Array, _encoding: string, onWritten: () => void): void {
    this.#unsent = bytes;
    this.#onWritten = onWritten;
    this.#sendMore();
  }

  override _final(done: () => void): void {
    this.#hasSentEnd = true;
    this.#wire.send('tunnels', { type: 'end', tunnel: this.#id });
    if (this.#hasReceivedEnd) this.#leave();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (!this.#isOver) this.#wire.send('tunnels', { type: 'cut', tunnel: this.#id });
    this.#leave();
    const onWritten: ((error: Error) => void) | undefined = this.#onWritten;
    this.#onWritten = undefined;
    onWritten?.(error ?? new Error('The tunnel was destroyed.'));
    done(error);
  }

  #leave(): void {
    if (!this.#isOver) this.#onOver();
    this.#isOver = true;
  }

  #grant(): void {
    if (this.#owedBytes < GRANT_BYTES || this.#hasReceivedEnd) return;
    this.#wire.send('brief', { type: 'credit', tunnel: this.#id, grantedBytes: this.#owedBytes });
    this.#owedBytes = 0;
  }

  /** One chunk is queued at a time, so tunnels share their lane evenly. */
  #sendMore(): void {
    const onWritten = this.#onWritten;
    if (!onWritten || this.#isChunkQueued) return;
    if (this.#unsent.length === 0) {
      this.#onWritten = undefined;
      return onWritten();
    }
    const bytes = this.#unsent.subarray(0, Math.min(CHUNK_BYTES, this.#creditBytes));
    if (bytes.length === 0) return;
    this.#unsent = this.#unsent.subarray(bytes.length);
    this.#creditBytes -= bytes.length;
    this.#isChunkQueued = true;
    this.#wire.send('tunnels', { type: 'data', tunnel: this.#id, bytes }, () => {
      this.#isChunkQueued = false;
      this.#sendMore();
    });
  }
}
