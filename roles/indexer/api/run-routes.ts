import { Readable } from 'node:stream';
import { z } from 'zod';
import { filterOf, MAX_LISTED_RUNS, runQuery } from '../../../core/engine/inquiry/run-filter.ts';
import { Chain } from '../../../core/journal/chain.ts';
import { exportRun } from '../../../core/journal/export.ts';
import { toBase64 } from '../../../core/node/base64.ts';
import { csvOf } from '../../../core/node/csv.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { checkpointIn, positionOf } from '../../../core/protocol/checkpoint/certificate.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import { ackThreshold } from '../../../core/protocol/roster.ts';
import { payloadsOf } from '../fold/payloads.ts';
import type { RunRow } from '../fold/row.ts';
import {
  showEntry,
  showEpochs,
  showFenced,
  type ShownBranch,
  type ShownEntry,
  showStreams,
} from '../fold/shown.ts';
import { MAX_PROVED_BLOCKS, proof } from '../proof/format.ts';
import { prove } from '../proof/prove.ts';
import { chunksOf, commitAt, entriesOf, entryAt, type OpenRun } from '../reading.ts';
import { type ApiParts, route } from './route.ts';
import * as schemas from './schemas.ts';

const MAX_PAGE_ITEMS = 1000;
/** Fenced writes are looked for in so many of the last closed epochs, and so many blocks of each are shown. */
const FENCED = { epochs: 16, blocks: 32 };
const CSV_COLUMNS =
  'runId,workflow,status,executor,epoch,createdAt,completedAt,wakeAt,errorCode,errorName,damage,attributes';

const none = z.strictObject({});
const index = z.coerce.number().int().min(0);
const limit = z.coerce.number().int().min(1).max(MAX_PAGE_ITEMS).default(100);
const streamName = z.string().max(1024);

async function durabilityOf(
  { circle, witnesses: feed }: ApiParts,
  run: OpenRun,
): Promise<schemas.RunDetail['durability']> {
  const { row, history } = run;
  const witnesses = circle.witnesses.length;
  if (witnesses === 0) return { witnesses, needed: 0, certified: 0 };
  const last = history.dossier.checkpoint && checkpointIn(history.dossier.checkpoint);
  const blocks = Math.max(
    await feed.certifiedBlocksOf(history.dossier),
    last?.epoch.epoch === row.epoch ? (last.head?.length ?? 0) : 0,
  );
  const certified =
    row.damage || blocks >= row.blocks ? row.entries : (await commitAt(run, row.epoch, blocks)).position;
  return { witnesses, needed: ackThreshold(witnesses, history.header.policy.faultyWitnesses), certified };
}

async function fencedIn({ fenced }: ApiParts, { history }: OpenRun, epoch: number): Promise<ShownBranch[]> {
  const shown: ShownBranch[] = [];
  for (const { head, start } of await fenced.branchesOf(
    tenureOf(history.header, history.past[epoch - 1]?.succession),
  )) {
    const blocks = Math.min(head.length - start, FENCED.blocks);
    const entries: ShownEntry[] = [];
    for await (const block of history.blocks(history.journalOf(epoch), start, start + blocks, head))
      entries.push(...showFenced(block, epoch));
    shown.push({ epoch, head: toHex(head.treeHash), start, blocks, entries });
  }
  return shown;
}

export const listRuns = route({
  path: '/api/runs',
  summary:
    'Runs that match every filter, newest first. A page may be short, or empty, and still have a cursor',
  query: runQuery,
  answer: schemas.runPage,
  handle: ({ library }, { query }) => library.search(filterOf(query)),
});

export const downloadExport = route({
  path: '/api/runs/{runId}/export',
  summary: 'The file that `freehold verify` and `freehold replay` read',
  query: z.strictObject({
    payloads: z.enum(['true', 'false']).optional().describe('Include the key to them'),
  }),
  answer: 'application/octet-stream',
  async handle({ node, library, store, archive, blobs }, { runId, query }) {
    const { history } = await library.open(runId);
    const { dossier, header, past, rosters, opener } = history;
    const heads = dossier.tracks.map(({ head }) => head);
    const chain = new Chain({
      store,
      archive,
      blobs,
      header,
      keys: opener.keys,
      past,
      heads,
      circle: { rosters },
    });
    const journal = { chain, keys: opener.keys, manifest: dossier.signed, durable: () => Promise.resolve() };
    const records = exportRun({ journal, blobs, rosters, withPayloadKey: query.payloads === 'true' });
    return Readable.from(records, { objectMode: false }).on('error', (error) =>
      node.log.error({ runId, code: codeOf(error) }, `An export failed: ${error.message}`),
    );
  },
});

export const RUN_ROUTES = [
  listRuns,
  route({
    path: '/api/runs.csv',
    summary: `The same as CSV, by default ${MAX_LISTED_RUNS} runs. The header Freehold-Cursor has the cursor`,
    query: runQuery,
    answer: 'text/csv',
    async handle({ library }, { query, reply }) {
      const { data, cursor } = await library.search(filterOf({ limit: MAX_LISTED_RUNS, ...query }));
      if (cursor) reply.header('freehold-cursor', encodeURIComponent(cursor));
      const cellsOf = ({ damage, attributes, ...row }: RunRow): Parameters<typeof csvOf>[0][number] => ({
        ...row,
        damage: damage?.code ?? null,
        attributes: JSON.stringify(attributes),
      });
      return csvOf(data.map(cellsOf), CSV_COLUMNS.split(','));
    },
  }),
  route({
    path: '/api/runs/{runId}',
    summary: 'One run, with its epochs and how far it is durable',
    query: none,
    answer: schemas.runDetail,
    async handle(parts, { runId }) {
      const run = await parts.library.open(runId);
      const { header, rosters, past } = run.history;
      const epochs = showEpochs({ header, rosters, past: past.slice(0, run.row.epoch) });
      return {
        ...run.row,
        epochs,
        streams: showStreams(run),
        pruned: positionOf(run.history.base),
        durability: await durabilityOf(parts, run),
      };
    },
  }),
  route({
    path: '/api/runs/{runId}/entries',
    summary: "The run's entries in order, across its epochs",
    query: z.strictObject({ cursor: index.default(0).describe('The position of the first'), limit }),
    answer: schemas.entryPage,
    async handle({ library }, { runId, query: { cursor, limit: count } }) {
      const run = await library.open(runId);
      const data: ShownEntry[] = [];
      for await (const { entry, position, epoch } of entriesOf(run, cursor, cursor + count))
        data.push(showEntry(entry, position, epoch));
      return { data, cursor: cursor + count < run.row.entries ? String(cursor + count) : null };
    },
  }),
  route({
    path: '/api/runs/{runId}/payloads',
    summary: 'The arguments, result, error or token in one entry, as JSON',
    query: z.strictObject({ entry: index }),
    answer: schemas.payloads,
    async handle({ library }, { runId, query }) {
      const run = await library.open(runId);
      const { entry, position } = await entryAt(run, query.entry);
      return { position, fields: await payloadsOf(entry.op, run.history.opener) };
    },
  }),
  route({
    path: '/api/runs/{runId}/stream',
    summary: 'The durable chunks of a stream',
    query: z.strictObject({
      name: streamName,
      from: z.coerce.number().int().default(0).describe('Negative counts from the end'),
      limit,
    }),
    answer: schemas.chunkPage,
    handle: async ({ library }, { runId, query }) =>
      chunksOf(await library.open(runId), query.name, query.from, query.limit),
  }),
  route({
    path: '/api/runs/{runId}/fenced',
    summary: 'What deposed executors signed and no closure kept, as far as it has reached this indexer',
    query: none,
    answer: schemas.fencedBranches,
    async handle(parts, { runId }) {
      const run = await parts.library.open(runId);
      // A fenced write is shown against the blocks that were kept in its place.
      const first = run.history.base ? checkpointIn(run.history.base).epoch.epoch + 1 : 0;
      const epochs = [...run.history.past.keys()].slice(first).slice(-FENCED.epochs);
      return { data: (await Promise.all(epochs.map((epoch) => fencedIn(parts, run, epoch)))).flat() };
    },
  }),
  route({
    path: '/api/runs/{runId}/proof',
    summary:
      'The rosters, the header and the closure chain, and any blocks that are asked for under a signed head',
    query: z.strictObject({
      entry: index.optional().describe('The block that holds this entry'),
      epoch: index.optional().describe("Blocks of this epoch's journal"),
      stream: streamName.optional().describe('With `epoch`: those of this stream instead'),
      fenced: z
        .string()
        .max(64)
        .optional()
        .describe('With `epoch`: those of the fenced history with this head'),
      start: index.optional(),
      limit: z.coerce.number().int().min(1).max(MAX_PROVED_BLOCKS).optional(),
    }),
    answer: schemas.encodedProof,
    async handle({ library, archive, fenced }, { runId, query }) {
      const proved = await prove({ copies: archive.copies, fenced }, await library.open(runId), query);
      return { format: 1 as const, proof: toBase64(encode(proof, proved)) };
    },
  }),
  downloadExport,
];
