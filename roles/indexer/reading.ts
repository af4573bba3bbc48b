// Random access to a run's entries and chunks, by the landmarks that its fold has left.
import type { Segment, StreamRecord } from '../../core/journal/stream-records.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { checkpointIn, positionOf } from '../../core/protocol/checkpoint/certificate.ts';
import { decode } from '../../core/protocol/codec.ts';
import { commit, type Commit, type Entry } from '../../core/protocol/entry.ts';
import { streamChunk } from '../../core/protocol/envelope.ts';
import type { Folded } from './fold/fold.ts';
import { chunkOf, type Payload } from './fold/payloads.ts';
import { streamsOf } from './fold/shown.ts';
import type { HeldHistory } from './histories.ts';

/** A page of chunks ends with the one that reaches this size. */
const PAGE_BYTES = 1024 * 1024;

export type OpenRun = Folded & { history: HeldHistory };

export interface Placed {
  entry: Entry;
  position: number;
  epoch: number;
  /** Undefined for an entry from a checkpoint, and for an `epoch.open`, which stands for a closure. */
  block: number | undefined;
}

export interface ChunkPage {
  data: Payload[];
  /** The index of the first. */
  start: number;
  length: number;
  closed: boolean;
}

export async function commitAt({ history }: OpenRun, epoch: number, block: number): Promise<Commit> {
  for await (const plain of history.blocks(history.journalOf(epoch), block, block + 1))
    return decode(commit, plain);
  throw new FreeholdError('BLOCK_UNAVAILABLE', `Block ${block} of epoch ${epoch} is not on this disk.`);
}

function floorOf({ history: { base } }: OpenRun, epoch: number): number {
  const checkpoint = base && checkpointIn(base);
  return checkpoint?.epoch.epoch === epoch ? (checkpoint.head?.length ?? 0) : 0;
}

/** The last block that begins at or before `position`, by bisection. */
async function blockOf(run: OpenRun, epoch: number, position: number): Promise<number> {
  const { history, row } = run;
  // The last block of a damaged journal may say anything.
  const sound = epoch === row.epoch ? row.blocks - Number(row.damage !== null) : Infinity;
  let [low, high] = [
    floorOf(run, epoch),
    Math.min(sound, history.headOf(history.journalOf(epoch))?.length ?? 0) - 1,
  ];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if ((await commitAt(run, epoch, middle)).position <= position) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The entries in [from, to). */
export async function* entriesOf(run: OpenRun, from: number, to = Infinity): AsyncGenerator<Placed> {
  const end = Math.min(to, run.row.entries);
  const openings = run.progress.landmarks.filter(({ entry }) => entry.op.type === 'epoch.open');
  const epochOf = (at: number): number => openings.findLastIndex(({ position }) => position <= at) + 1;
  let next = from;
  if (from < positionOf(run.history.base))
    for (const entry of (await run.history.belowBase()).slice(from, end))
      yield { entry, position: next, epoch: epochOf(next++), block: undefined };
  for (let epoch = epochOf(next); next < end; epoch++) {
    if (epoch > run.row.epoch) return;
    const opening = openings[epoch - 1];
    if (opening?.position === next) yield { entry: opening.entry, position: next++, epoch, block: undefined };
    if (next === end) return;
    let block =
      next === (opening ? opening.position + 1 : 0) ? floorOf(run, epoch) : await blockOf(run, epoch, next);
    for await (const plain of run.history.commits(epoch, block)) {
      const { position, entries } = decode(commit, plain);
      for (const entry of entries.slice(next - position, end - position))
        yield { entry, position: next++, epoch, block };
      if (next === end) return;
      block++;
    }
  }
}

export async function entryAt(run: OpenRun, position: number): Promise<Placed> {
  for await (const placed of entriesOf(run, position, position + 1)) return placed;
  throw new FreeholdError(
    'ENTITY_NOT_FOUND',
    `${run.row.runId} has ${run.row.entries} entries, counted from 0.`,
  );
}

export function streamOf(run: OpenRun, name: string): StreamRecord {
  const stream = streamsOf(run).get(name);
  if (stream) return stream;
  throw new FreeholdError('ENTITY_NOT_FOUND', `${run.row.runId} has no stream of that name.`);
}

/** `from` counts from the end when it is negative. */
export async function chunksOf(run: OpenRun, name: string, from: number, limit: number): Promise<ChunkPage> {
  const { history } = run;
  const { segments, closed } = streamOf(run, name);
  const lengthOf = (segment: Segment): number =>
    Math.min(segment.end?.length ?? Infinity, history.headOf(segment)?.length ?? 0);
  const length = segments.reduce((sum, segment) => sum + lengthOf(segment), 0);
  const page: ChunkPage = { data: [], start: from < 0 ? Math.max(0, length + from) : from, length, closed };
  const { opener } = history;
  let [offset, bytes] = [0, 0];
  for (const segment of segments) {
    const [start, end] = [
      Math.max(0, page.start - offset),
      Math.min(lengthOf(segment), page.start + limit - offset),
    ];
    for await (const plain of history.blocks(segment, start, end)) {
      const chunk = await chunkOf(decode(streamChunk, plain), opener);
      page.data.push(chunk);
      if ((bytes += Math.max(plain.length, JSON.stringify(chunk).length)) >= PAGE_BYTES) return page;
    }
    offset += lengthOf(segment);
  }
  return page;
}
