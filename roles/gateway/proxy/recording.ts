export interface Reel {
  put(index: number, part: Buffer): Promise<void>;
  get(index: number): Promise<Buffer>;
  finish(parts: number, rest: Buffer): void;
}

/**
 * Stores a body as fast as it comes, and lets the caller follow at its own pace. A caller that has died or frozen
 * must not keep the answer from being stored, since its successor will ask for it.
 */
export class Recording {
  /** Rejects if the body was cut short. */
  readonly done: Promise<void>;
  readonly #partBytes: number;
  readonly #reel: Reel;
  /** How many parts have been put. */
  #parts = 0;
  /** The part that is filling, and how much of it has. */
  #last: Buffer;
  #filled = 0;
  #hasEnded = false;
  #onNews: (() => void) | undefined;

  constructor(source: AsyncIterable<Buffer>, partBytes: number, reel: Reel) {
    this.#partBytes = partBytes;
    this.#reel = reel;
    this.#last = Buffer.allocUnsafe(0);
    this.done = this.#record(source).finally(() => {
      this.#hasEnded = true;
      this.#onNews?.();
    });
    this.done.catch(() => undefined);
  }

  /** For one reader. */
  async *follow(): AsyncGenerator<Buffer> {
    for (let position = 0; ;) {
      const [index, offset] = [Math.floor(position / this.#partBytes), position % this.#partBytes];
      const part = index < this.#parts ? await this.#reel.get(index) : this.#last.subarray(0, this.#filled);
      if (part.length > offset) {
        position += part.length - offset;
        yield part.subarray(offset);
      } else if (this.#hasEnded) return await this.done;
      else await new Promise<void>((resolve) => (this.#onNews = resolve));
    }
  }

  async #record(source: AsyncIterable<Buffer>): Promise<void> {
    for await (let chunk of source) {
      while (chunk.length > 0) {
        const taken = chunk.subarray(0, this.#partBytes - this.#filled);
        this.#append(taken);
        chunk = chunk.subarray(taken.length);
        if (this.#filled < this.#partBytes) continue;
        const put = this.#reel.put(this.#parts++, this.#last);
        [this.#last, this.#filled] = [Buffer.allocUnsafe(0), 0];
        this.#onNews?.();
        await put;
      }
      this.#onNews?.();
    }
    this.#reel.finish(this.#parts, this.#last.subarray(0, this.#filled));
  }

  /** Grows by doubling, since most bodies are far shorter than a part. */
  #append(bytes: Buffer): void {
    const needed = this.#filled + bytes.length;
    if (needed > this.#last.length) {
      const grown = Buffer.allocUnsafe(Math.min(2 * needed, this.#partBytes));
      this.#last.copy(grown, 0, 0, this.#filled);
      this.#last = grown;
    }
    this.#filled += bytes.copy(this.#last, this.#filled);
  }
}
