import type { BlobStore } from '../blobs/blob-store.ts';
import { KEY_BYTES } from '../keys/cipher.ts';
import { joinBytes } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint, isEnclosed } from '../protocol/checkpoint/certificate.ts';
import { decode } from '../protocol/codec.ts';
import { commit, type Entry, envelopesOf } from '../protocol/entry.ts';
import { type Envelope, streamChunk } from '../protocol/envelope.ts';
import { EXPORT_FORMAT, EXPORT_MAGIC, type ExportRecord, frame } from '../protocol/export-file.ts';
import type { SignedHead } from '../protocol/head.ts';
import type { SignedHeader } from '../protocol/manifest.ts';
import type { CertifiedRoster } from '../protocol/roster.ts';
import { blobsIn } from './blob-names.ts';
import type { CoreRef } from './chain.ts';
import type { Journal } from './journal.ts';

export interface ExportSource {
  journal: Pick<Journal, 'chain' | 'keys' | 'durable'> & { manifest: SignedHeader };
  blobs: BlobStore;
  /** They say who the witnesses are that signed each succession and each act. */
  rosters: CertifiedRoster[];
  /** Whether the file also carries the key to the payloads. It always carries the one to the structure. */
  withPayloadKey: boolean;
}

/** The bytes of a run's export, up to its present heads. */
export async function* exportRun(source: ExportSource): AsyncGenerator<Uint8Array> {
  const preamble = joinBytes(EXPORT_MAGIC, Uint8Array.of(EXPORT_FORMAT));
  yield preamble;
  let offset = preamble.length;
  const { chain } = source.journal;
  // The blocks are kept for as long as the reader takes.
  let letGo = (): void => undefined;
  const base = await new Promise<FinalCheckpoint | null>((resolve, reject) => {
    chain.whileKept((kept) => new Promise<void>((done) => ((letGo = done), resolve(kept)))).catch(reject);
  });
  try {
    for await (const record of recordsOf(source, base)) {
      const framed = frame(offset, record);
      offset += framed.length;
      yield framed;
    }
  } finally {
    letGo();
  }
}

async function* recordsOf(
  { journal, blobs, rosters, withPayloadKey }: ExportSource,
  base: FinalCheckpoint | null,
): AsyncGenerator<ExportRecord> {
  const { chain, keys, manifest } = journal;
  const durableHead = async (core: CoreRef): Promise<SignedHead | null> => {
    const head = await chain.headOf(core);
    await journal.durable();
    return head;
  };

  /** Each block is followed by the blobs that it names. */
  async function* blocksOf(
    core: CoreRef,
    head: SignedHead | null,
    read: (block: Uint8Array) => Envelope[],
    start = 0,
  ): AsyncGenerator<ExportRecord> {
    for await (const { raw, plain } of chain.blocks(core, start, head?.length ?? 0)) {
      yield { type: 'block', raw };
      yield* blobRecords(blobsIn(read(plain)));
    }
  }
  async function* blobRecords(infohashes: Uint8Array[]): AsyncGenerator<ExportRecord> {
    for (const infohash of infohashes) yield { type: 'blob', content: await blobs.get(infohash) };
  }

  await journal.durable();
  yield { type: 'run', signed: manifest, successions: chain.past.length, base };
  yield { type: 'circle', rosters };
  const streams = new Map<string, CoreRef[]>();
  let epoch = 0;
  const envelopesIn = (entries: Entry[]): Envelope[] =>
    entries.flatMap(({ op }) => {
      if (op.type === 'epoch.open') ({ epoch } = op);
      if (op.type === 'stream.open')
        streams.set(op.name, [...(streams.get(op.name) ?? []), { epoch, coreKey: op.coreKey }]);
      return envelopesOf(op);
    });
  const floor = base && checkpointIn(base);
  for (const core of chain.journals) {
    const isAtBase = core.epoch === floor?.epoch.epoch;
    const start =
      floor && core.epoch < floor.epoch.epoch ? Infinity : isAtBase ? (floor.head?.length ?? 0) : 0;
    const held = await durableHead(core);
    const head = isAtBase && start > (held?.length ?? 0) ? floor.head : held;
    // An epoch that wrote nothing may never have sent its keys.
    const { structure, payloads } = ((head || isAtBase) && keys[core.epoch]) || {
      structure: new Uint8Array(KEY_BYTES),
      payloads: null,
    };
    yield { type: 'epoch', head, structureKey: structure, payloadKey: withPayloadKey ? payloads : null };
    if (base && isAtBase) {
      yield* blobRecords(
        [floor.snapshot, floor.capsule].flatMap((part) => (isEnclosed(part) ? [] : [part.infohash])),
      );
      epoch = 0;
      yield* blobRecords(blobsIn(envelopesIn((await chain.open(base)).entries)));
    }
    ({ epoch } = core);
    yield* blocksOf(core, head, (block) => envelopesIn(decode(commit, block).entries), start);
    const certified = chain.past[core.epoch];
    if (certified) yield { type: 'succession', certified };
  }

  for (const core of [...streams.values()].flat()) {
    const head = await durableHead(core);
    yield { type: 'stream', head };
    yield* blocksOf(core, head, (block) => [decode(streamChunk, block)]);
  }
}
