import type { StreamPage } from '../../core/journal/streams.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { NO_BYTES, sameBytes } from '../../core/protocol/bytes.ts';
import { align } from './alignment.ts';
import type { Sides } from './run-copy.ts';
import { everyItem, pagesOf, SourceRun } from './source.ts';

export interface Finding {
  runId: string;
  /** All but the first two are faults. */
  verdict: 'same' | 'adopted' | 'behind' | 'missing' | 'lost' | 'diverged';
  reason: string | null;
}

export const isFault = ({ verdict }: Finding): boolean => verdict !== 'same' && verdict !== 'adopted';

/** Holds every event and chunk of a run against its copy. It changes neither. */
export async function checkRun(sides: Sides, runId: string): Promise<Finding> {
  const { world, link } = sides;
  const found = (verdict: Finding['verdict'], reason: string | null = null): Finding => ({
    runId,
    verdict,
    reason,
  });
  // The journal first, so that a run at work can only seem behind.
  const standing = await link.standingOf(runId);
  const ours = standing ? await link.eventsOf(runId) : [];
  const source = await SourceRun.open(world, runId);
  if (!standing && !source)
    throw new FreeholdError('RUN_NOT_FOUND', `Neither the World nor the circle has ${runId}.`);
  if (!standing) return found('missing', 'The circle has no copy.');
  const isAdopted = standing.app === null;
  if (!source) return isAdopted ? found('adopted') : found('lost', 'The World no longer has it.');
  const { shared, beyond, conflict } = align(await everyItem(source.eventsAt), ours, standing.skipped);
  if (conflict) return found('diverged', `From event ${conflict.slot} on. ${conflict.reason}`);
  if (isAdopted)
    return beyond > 0
      ? found('diverged', `The World has ${beyond} events from after its adoption.`)
      : found('adopted');
  if (shared < ours.length) return found('lost', `The World lacks its last ${ours.length - shared} events.`);
  if (beyond > 0) return found('behind', `The copy lacks ${beyond} events.`);
  for (const name of await source.streamNames()) {
    const fault = await compareStream(sides, source, name);
    if (fault) return found(...fault);
  }
  return found(
    'same',
    standing.skipped > 0 ? `${standing.skipped} events that the World repeated are left out.` : null,
  );
}

async function compareStream(
  { link }: Sides,
  source: SourceRun,
  name: string,
): Promise<[Finding['verdict'], string] | undefined> {
  const read = (index: number, limit: number): Promise<StreamPage> =>
    link.call('streams.read', { runId: source.runId, name, index, limit, waitMs: 0 });
  const ours = await read(0, 0);
  const theirs = await source.extentOf(name);
  if (
    theirs.length < ours.length &&
    !(await link.call('runs.get', { runId: source.runId, resolveData: 'none' })).expiredAt
  )
    return ['lost', `The World lacks ${ours.length - theirs.length} chunks of ${name}.`];
  if (theirs.length > ours.length || (theirs.closed && !ours.closed && theirs.length > 0))
    return ['behind', `The copy lacks the end of ${name}.`];
  for await (const { data } of pagesOf((cursor) => source.chunksAt(name, cursor))) {
    let held: Uint8Array[] = [];
    for (const [offset, chunk] of data.entries()) {
      if (chunk.index >= ours.length) return undefined;
      if (held.length === 0) held = (await read(chunk.index, data.length - offset)).chunks;
      if (!sameBytes(chunk.data, held.shift() ?? NO_BYTES))
        return ['diverged', `Chunk ${chunk.index} of ${name} differs.`];
    }
  }
  return undefined;
}
