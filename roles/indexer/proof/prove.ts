import type { Copies } from '../../../core/journal/copies.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { envelopesOf } from '../../../core/protocol/entry.ts';
import { tenureOf } from '../../../core/protocol/epoch.ts';
import type { SignedHead } from '../../../core/protocol/head.ts';
import { MAX_SHOWN_BYTES } from '../fold/payloads.ts';
import { sizeOf } from '../fold/shown.ts';
import type { FencedWrites } from '../follow/fenced.ts';
import { entryAt, type OpenRun, type Placed, streamOf } from '../reading.ts';
import { type Excerpt, MAX_PROVED_BLOCKS, type Proof, type ProofQuery } from './format.ts';

/** An excerpt ends with the block that reaches this size. */
const EXCERPT_BYTES = 2 * 1024 * 1024;

export interface Prover {
  copies: Copies;
  fenced: FencedWrites;
}

export async function prove(prover: Prover, run: OpenRun, query: ProofQuery): Promise<Proof> {
  const { rosters, dossier, past, opener } = run.history;
  const placed = query.entry === undefined ? undefined : await entryAt(run, query.entry);
  const blobs = (placed ? envelopesOf(placed.entry.op) : []).flatMap((sealed) =>
    sealed.type === 'blob' && sizeOf(sealed) <= MAX_SHOWN_BYTES && opener.keys[0]?.payloads
      ? [sealed.infohash]
      : [],
  );
  return {
    rosters,
    signed: dossier.signed,
    past,
    keys: opener.keys,
    base: placed || query.epoch !== undefined ? null : await run.history.partsOfBase(),
    excerpt: await (placed ? excerptWith(prover, run, placed) : excerptFor(prover, run, query)),
    blobs: await Promise.all(blobs.map((infohash) => opener.blob(infohash))),
  };
}

async function excerptWith(
  { copies }: Prover,
  { history }: OpenRun,
  { epoch, block }: Placed,
): Promise<Excerpt | null> {
  return block === undefined ? null : excerptOf(copies, history.headOf(history.journalOf(epoch)), block, 1);
}

async function excerptFor(prover: Prover, run: OpenRun, query: ProofQuery): Promise<Excerpt | null> {
  const { epoch, start = 0, limit = MAX_PROVED_BLOCKS } = query;
  return epoch === undefined
    ? null
    : excerptOf(prover.copies, await headFor(prover, run, epoch, query), start, limit);
}

async function headFor(
  { fenced }: Prover,
  run: OpenRun,
  epoch: number,
  query: ProofQuery,
): Promise<SignedHead | undefined> {
  const { history } = run;
  if (epoch > history.past.length) return undefined;
  if (query.fenced !== undefined) {
    const { id } = tenureOf(history.header, history.past[epoch - 1]?.succession);
    return (await fenced.headsOf(id)).find(({ treeHash }) => toHex(treeHash) === query.fenced);
  }
  if (query.stream === undefined) return history.headOf(history.journalOf(epoch));
  const segment = streamOf(run, query.stream).segments.find((each) => each.epoch === epoch);
  return segment && history.headOf(segment);
}

async function excerptOf(
  copies: Copies,
  head: SignedHead | undefined,
  start: number,
  limit: number,
): Promise<Excerpt> {
  if (!head || start >= head.length)
    throw new FreeholdError('ENTITY_NOT_FOUND', 'The run has no such block.');
  let [end, bytes] = [start, 0];
  for await (const { raw } of copies.blocks(head, start, Math.min(head.length, start + limit))) {
    end++;
    if ((bytes += raw.length) >= EXCERPT_BYTES) break;
  }
  const { blocks, proof } = await copies.prove(head, start, end);
  return { head, start, blocks, inclusion: proof };
}
