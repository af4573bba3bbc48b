import { KeyedLock } from '../node/keyed-lock.ts';
import { decode } from '../protocol/codec.ts';
import { MAX_INLINE_CHUNK_BYTES, streamChunk } from '../protocol/envelope.ts';
import type { Journal } from './journal.ts';
import type { Segment, StreamRecords } from './stream-records.ts';

/** A page ends with the chunk that reaches this size. */
const PAGE_BYTES = 4 * 1024 * 1024;

export interface StreamPage {
  /** The index of the first chunk. */
  start: number;
  chunks: Uint8Array[];
  /** How many chunks the stream has. */
  length: number;
  closed: boolean;
}

/** The streams of one run: a core for each in each epoch, with one chunk to a block, so any chunk is one lookup away. */
export class Streams {
  readonly #journal: Journal;
  readonly #records: StreamRecords;
  /** How many of this epoch's chunks the last write to each stream made durable. Their readers need not wait. */
  readonly #durable = new Map<string, number>();
  readonly #writes = new KeyedLock();

  constructor(journal: Journal, records: StreamRecords) {
    this.#journal = journal;
    this.#records = records;
  }

  /** False when the stream is closed, in which case the chunks are dropped. */
  write(name: string, chunks: Uint8Array[]): Promise<boolean> {
    const journal = this.#journal;
    return this.#whileOpen(name, async () => {
      const envelopes = [];
      for (const chunk of chunks) envelopes.push(await journal.sealer.seal(chunk, MAX_INLINE_CHUNK_BYTES));
      // Chunks rest on the entry that names their core, and on whatever their writer saw.
      await journal.durable();
      const { length } = await journal.writer.appendChunks(name, envelopes);
      await journal.durable();
      this.#durable.set(name, length);
    });
  }

  /** Records the stream's final head in the journal, so the transcript commits to every chunk. */
  async close(name: string): Promise<void> {
    const journal = this.#journal;
    await this.#whileOpen(name, async () => {
      journal.append({ type: 'stream.close', name, ...(await journal.writer.appendChunks(name, [])) });
    });
    await journal.durable();
  }

  /** Reads durable chunks from `index`, which counts from the end when negative. */
  async read(name: string, index: number, limit: number): Promise<StreamPage> {
    const { chain, sealer } = this.#journal;
    const { segments, closed } = this.#records.get(name) ?? { segments: [], closed: false };
    const lengths = await Promise.all(segments.map((segment) => this.#lengthOf(name, segment)));
    if (closed || (segments.length > 0 && !this.#durable.has(name))) await this.#journal.durable();

    const length = lengths.reduce((sum, each) => sum + each, 0);
    const page: StreamPage = {
      start: index < 0 ? Math.max(0, length + index) : index,
      chunks: [],
      length,
      closed,
    };
    let [offset, bytes] = [0, 0];
    for (const [at, segment] of segments.entries()) {
      const size = lengths[at] ?? 0;
      const [from, to] = [Math.max(0, page.start - offset), Math.min(size, page.start + limit - offset)];
      offset += size;
      if (from >= to) continue;
      for await (const { plain } of chain.blocks(segment, from, to)) {
        const chunk = await sealer.open(decode(streamChunk, plain));
        page.chunks.push(chunk);
        if ((bytes += chunk.length) >= PAGE_BYTES) return page;
      }
    }
    return page;
  }

  async #lengthOf(name: string, segment: Segment): Promise<number> {
    const journal = this.#journal;
    return (
      segment.end?.length ??
      this.#durable.get(name) ??
      (journal.isLed ? journal.writer.chunksOnDisk(name) : journal.chain.lengthOf(segment))
    );
  }

  #whileOpen(name: string, write: () => Promise<void>): Promise<boolean> {
    const journal = this.#journal;
    return this.#writes.run(name, async () => {
      const record = this.#records.get(name);
      if (record?.closed) return false;
      const coreKey = journal.writer.stream(name);
      if (!record || record.segments.at(-1)?.end) journal.append({ type: 'stream.open', name, coreKey });
      await write();
      return true;
    });
  }
}
