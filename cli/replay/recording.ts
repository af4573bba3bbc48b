// A run as `replay` has it: from an export, which is verified first, so that no node need be trusted for it.
import { existsSync } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { infohashOf } from '../../core/blobs/infohash.ts';
import { plainBytes } from '../../core/engine/plain-bytes.ts';
import { decryptBlock } from '../../core/journal/blocks.ts';
import { openCheckpoint, type Opened } from '../../core/journal/checkpoint-parts.ts';
import { ExportReader } from '../../core/journal/export-reader.ts';
import { verifyExport } from '../../core/journal/verify.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { checkpointIn } from '../../core/protocol/checkpoint/certificate.ts';
import type { Entry } from '../../core/protocol/entry.ts';
import { type CertifiedSuccession, tenureOf } from '../../core/protocol/epoch.ts';
import type { CertifiedRoster } from '../../core/protocol/roster.ts';
import { foldRun, type History } from '../../roles/indexer/fold/fold.ts';
import { MAX_INFLATED_BYTES, type Opener } from '../../roles/indexer/fold/payloads.ts';
import type { RunRow } from '../../roles/indexer/fold/row.ts';
import { showEntry, showEpochs, type ShownEntry, type ShownEpoch } from '../../roles/indexer/fold/shown.ts';
import { Client, type ClientOptions, runPath } from '../client.ts';
import { saveAs } from '../save.ts';

export interface Recording {
  row: RunRow;
  epochs: ShownEpoch[];
  entries: Entry[];
  shown: ShownEntry[];
  opener: Opener;
}

export async function recordingOf(run: string, options: ClientOptions): Promise<Recording> {
  if (existsSync(run)) return read(run);
  if (!/^wrun_\w{1,59}$/.test(run))
    throw new FreeholdError(
      'USAGE',
      `${run} is neither a file nor the id of a run, which begins with wrun_.`,
    );
  const response = await new Client(options).open(runPath(run, '/export'), { query: { payloads: true } });
  const folder = await mkdtemp(join(tmpdir(), 'freehold-replay-'));
  try {
    await saveAs(join(folder, run), response);
    const recording = await read(join(folder, run));
    if (recording.row.runId === run) return recording;
    throw new FreeholdError('EXPORT_INVALID', `The node sent another run in place of ${run}.`);
  } finally {
    response.destroy();
    await rm(folder, { recursive: true, force: true });
  }
}

async function read(path: string): Promise<Recording> {
  await verifyExport(path);
  const file = await open(path);
  try {
    const reader = new ExportReader(file, (await file.stat()).size);
    await reader.preamble();
    const { history, opener, base } = await historyIn(reader);
    const [entries, shown]: [Entry[], ShownEntry[]] = [[], []];
    const { row } = await foldRun(history, base, (entry, position, epoch) => {
      entries.push(entry);
      shown.push(showEntry(entry, position, epoch));
    });
    if (row.damage) throw new FreeholdError('JOURNAL_CORRUPT', row.damage.reason);
    return { row, epochs: showEpochs(history), entries, shown, opener };
  } finally {
    await file.close();
  }
}

async function historyIn(
  reader: ExportReader,
): Promise<{ history: History; opener: Opener; base: Opened | undefined }> {
  const {
    signed: { header },
    base: final,
  } = await reader.next('run', "the manifest's header");
  const floor = final && checkpointIn(final);
  const floorOf = (epoch: number): number => (floor?.epoch.epoch === epoch ? (floor.head?.length ?? 0) : 0);
  const [past, blobs] = [[] as CertifiedSuccession[], new Map<string, Uint8Array>()];
  const epochs: { structure: Uint8Array; payloads: Uint8Array | null; commits: Uint8Array[] }[] = [];
  let rosters: CertifiedRoster[] = [];
  for await (const record of reader.rest()) {
    const epoch = epochs.at(-1);
    // The streams come last, and no replay reads them.
    if (record.type === 'stream') break;
    if (record.type === 'circle') ({ rosters } = record);
    if (record.type === 'succession') past.push(record.certified);
    if (record.type === 'blob') blobs.set(toHex(infohashOf(record.content)), record.content);
    if (record.type === 'epoch')
      epochs.push({ structure: record.structureKey, payloads: record.payloadKey, commits: [] });
    if (record.type === 'block' && epoch) {
      const { coreKey } = tenureOf(header, past.at(-1)?.succession).id;
      epoch.commits.push(
        decryptBlock(coreKey, epoch.structure, floorOf(past.length) + epoch.commits.length, record.raw),
      );
    }
  }
  const keys = epochs.map(({ structure, payloads }) => ({
    structure,
    payloads,
    writer: null,
    generation: 0,
  }));
  const get = (infohash: Uint8Array): Promise<Uint8Array> =>
    Promise.resolve(blobs.get(toHex(infohash)) as Uint8Array);
  return {
    base: final ? await openCheckpoint(final, keys, { get }) : undefined,
    history: {
      header,
      rosters,
      past,
      commits: (epoch) => epochs[epoch]?.commits ?? [],
      errorNameIn: () => Promise.resolve(null),
    },
    opener: {
      runId: header.runId,
      keys,
      isErased: false,
      blob: get,
      inflate: (serialised) => plainBytes(serialised, { maxOutputLength: MAX_INFLATED_BYTES }),
    },
  };
}
