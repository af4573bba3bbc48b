import type Hypercore from 'hypercore';
import { streamSigner } from '../keys/run-keys.ts';
import { KeyedLock } from '../node/keyed-lock.ts';
import { decode, encode } from '../protocol/codec.ts';
import type { Operation } from '../protocol/entry.ts';
import { MAX_INLINE_CHUNK_BYTES, streamChunk } from '../protocol/envelope.ts';
import { coreKeyOf } from '../protocol/head.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { readBlocks } from './blocks.ts';
import type { Journal } from './journal.ts';
import type { Store } from './store.ts';

/** A page ends with the chunk that reaches this size. */
const PAGE_BYTES = 4 * 1024 * 1024;

export interface StreamRecord {
  coreKey: Uint8Array;
  closed?: { length: number; treeHash: Uint8Array };
}

/** What a journal says of its streams, in the order in which they were opened. */
export class StreamRecords extends Map<string, StreamRecord> {
  observe(op: Operation): void {
    if (op.type === 'stream.open') this.set(op.name, { coreKey: op.coreKey });
    const record = op.type === 'stream.close' && this.get(op.name);
    if (record) record.closed = { length: op.length, treeHash: op.treeHash };
  }
}

export interface StreamPage {
  /** The index of the first chunk. */
  start: number;
  chunks: Uint8Array[];
  /** How many chunks the stream has. */
  length: number;
  closed: boolean;
}

/** The streams of one run: a core each, with one chunk to a block, so any chunk is one lookup away. */
export class Streams {
  readonly #store: Store;
  readonly #journal: Journal;
  readonly #records: StreamRecords;
  readonly #writes = new KeyedLock();
  readonly #signers = new Map<string, KeyPair>();
  /** The durable length of each stream that has a write under way, which readers must not pass. */
  readonly #durableLengths = new Map<string, number>();

  constructor(store: Store, journal: Journal, records: StreamRecords) {
    this.#store = store;
    this.#journal = journal;
    this.#records = records;
  }

  /** False when the stream is closed, in which case the chunks are dropped. */
  write(name: string, chunks: Uint8Array[]): Promise<boolean> {
    return this.#whileOpen(name, async (core, signer) => {
      const blocks: Uint8Array[] = [];
      for (const chunk of chunks) {
        blocks.push(encode(streamChunk, await this.#journal.sealer.seal(chunk, MAX_INLINE_CHUNK_BYTES)));
      }
      // Chunks rest on the entry that names their core, and on whatever their writer saw.
      await this.#journal.durable();
      // A length that a failed write left behind stands: the core has since shown more than the disk holds.
      if (!this.#durableLengths.has(name)) this.#durableLengths.set(name, core.length);
      await this.#store.append(core, blocks, signer);
      this.#durableLengths.delete(name);
    });
  }

  /** Records the stream's final head in the journal, so the transcript commits to every chunk. */
  async close(name: string): Promise<void> {
    await this.#whileOpen(name, async (core) => {
      const { length } = core;
      this.#journal.append({ type: 'stream.close', name, length, treeHash: await core.treeHash(length) });
      this.#signers.delete(name);
    });
    await this.#journal.durable();
  }

  /** Reads durable chunks from `index`, which counts from the end when negative. */
  async read(name: string, index: number, limit: number): Promise<StreamPage> {
    const record = this.#records.get(name);
    if (!record) return { start: Math.max(0, index), chunks: [], length: 0, closed: false };
    const closed = record.closed !== undefined;
    if (closed) await this.#journal.durable();

    return borrow(
      await this.#store.openCore({ key: record.coreKey }, this.#journal.writerKeys.structure),
      async (core) => {
        const length = this.#durableLengths.get(name) ?? core.length;
        const start = index < 0 ? Math.max(0, length + index) : index;
        const chunks: Uint8Array[] = [];
        let bytes = 0;
        for await (const block of readBlocks(core, start, Math.min(length, start + limit))) {
          const chunk = await this.#journal.sealer.open(decode(streamChunk, block));
          chunks.push(chunk);
          if ((bytes += chunk.length) >= PAGE_BYTES) break;
        }
        return { start, chunks, length, closed };
      },
    );
  }

  #whileOpen(name: string, write: (core: Hypercore, signer: KeyPair) => Promise<void>): Promise<boolean> {
    return this.#writes.run(name, async () => {
      if (this.#records.get(name)?.closed) return false;
      const { structure, writer } = this.#journal.writerKeys;
      const signer = this.#signers.get(name) ?? streamSigner(writer, name);
      this.#signers.set(name, signer);
      await borrow(await this.#store.openCore({ signer: signer.publicKey }, structure), (core) => {
        if (!this.#records.has(name))
          this.#journal.append({ type: 'stream.open', name, coreKey: coreKeyOf(signer.publicKey) });
        return write(core, signer);
      });
      return true;
    });
  }
}

/** No session outlives its use, so an idle stream costs no memory. */
async function borrow<T>(core: Hypercore, use: (core: Hypercore) => Promise<T>): Promise<T> {
  try {
    return await use(core);
  } finally {
    await core.close();
  }
}
