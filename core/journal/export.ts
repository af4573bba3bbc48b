import type Hypercore from 'hypercore';
import type { BlobStore } from '../blobs/blob-store.ts';
import { FreeholdError } from '../node/errors.ts';
import { joinBytes } from '../protocol/bytes.ts';
import { decode } from '../protocol/codec.ts';
import { commit, envelopesOf } from '../protocol/entry.ts';
import { type Envelope, streamChunk } from '../protocol/envelope.ts';
import { EXPORT_FORMAT, EXPORT_MAGIC, type ExportRecord, frame } from '../protocol/export-file.ts';
import type { SignedHead } from '../protocol/head.ts';
import { decryptBlock, readBlocks, readHead } from './blocks.ts';
import type { Journal } from './journal.ts';
import type { Store } from './store.ts';
import { StreamRecords } from './streams.ts';

export interface ExportSource {
  journal: Journal;
  store: Store;
  blobs: BlobStore;
  /** Whether the file also carries the key to the payloads. It always carries the one to the structure. */
  withPayloadKey: boolean;
}

/** The bytes of a run's export, up to its present heads. */
export async function* exportRun(source: ExportSource): AsyncGenerator<Uint8Array> {
  const preamble = joinBytes(EXPORT_MAGIC, Uint8Array.of(EXPORT_FORMAT));
  yield preamble;
  let offset = preamble.length;
  for await (const record of recordsOf(source)) {
    const framed = frame(offset, record);
    offset += framed.length;
    yield framed;
  }
}

async function* recordsOf({
  journal,
  store,
  blobs,
  withPayloadKey,
}: ExportSource): AsyncGenerator<ExportRecord> {
  await journal.durable();
  const head = await durableHead(store, journal.core);
  const [keys] = journal.keys;
  if (!head || !keys) throw new FreeholdError('JOURNAL_CORRUPT', `The journal of ${journal.runId} is empty.`);
  const { structure } = keys;

  /** Each block is followed by the blobs that it names. */
  async function* blocksOf(
    core: Hypercore,
    length: number,
    read: (block: Uint8Array) => Envelope[],
  ): AsyncGenerator<ExportRecord> {
    let index = 0;
    for await (const raw of readBlocks(core, 0, length, true)) {
      yield { type: 'block', raw };
      for (const sealed of read(decryptBlock(core.key, structure, index++, raw))) {
        if (sealed.type === 'blob') yield { type: 'blob', content: await blobs.get(sealed.infohash) };
      }
    }
  }

  const streams = new StreamRecords();
  yield { type: 'run', signed: journal.manifest };
  yield { type: 'epoch', head, structureKey: structure, payloadKey: withPayloadKey ? keys.payloads : null };
  yield* blocksOf(journal.core, head.length, (block) =>
    decode(commit, block).entries.flatMap(({ op }) => {
      streams.observe(op);
      return envelopesOf(op);
    }),
  );

  for (const { coreKey } of streams.values()) {
    const core = await store.openCore({ key: coreKey }, structure);
    try {
      const streamHead = await durableHead(store, core);
      yield { type: 'stream', head: streamHead };
      yield* blocksOf(core, streamHead?.length ?? 0, (block) => [decode(streamChunk, block)]);
    } finally {
      await core.close();
    }
  }
}

/** A head is signed before it is synced, and must not leave until it is. */
async function durableHead(store: Store, core: Hypercore): Promise<SignedHead | null> {
  const head = await readHead(core);
  await store.sync();
  return head;
}
