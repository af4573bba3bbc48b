// Which prefixes of a journal are replayed, and what counts as a divergence.
import { type Entry, intentOf, type Operation } from '../../../core/protocol/entry.ts';
import type { Intent } from '../../../core/protocol/intent.ts';
import { describeCall, differenceOf } from './calls.ts';
import type { Rehearsal, RehearsedRun } from './rehearsal.ts';

export interface Divergence {
  /** Of the entry at fault, in the canonical stream. */
  position: number;
  /** One sentence, with no payload in it. */
  reason: string;
}

/** Replays the entries before `length`. */
export type Replay = (length: number) => Promise<Pick<Rehearsal, 'calls' | 'hasEnded' | 'stuckAt'>>;

interface Recorded {
  intent: Intent;
  op: Operation;
}

/** The entries after which an orchestrator may go on. */
const INPUTS = new Set<Operation['type']>([
  'step.end',
  'step.error',
  'sleep.end',
  'hook.await',
  'hook.conflict',
  'hook.receive',
  'hook.dispose',
  'attributes.set',
]);

export const lastCommitment = (entries: Entry[]): number =>
  entries.findLastIndex(({ op }) => op.type === 'transcript.commit');

/**
 * An Audit has shown that the calls recorded after the last commitment are exactly those that it declares,
 * so one replay of what came before it serves for them all. The engine may make more calls than these: the
 * rest of a fan-out can be in a commit that was never written.
 */
export async function findDivergence(run: RehearsedRun, replay: Replay): Promise<Divergence | undefined> {
  const { entries, sealer } = run;
  const committedAt = lastCommitment(entries);
  const { calls, stuckAt } = await replay(committedAt);
  const suffix = entries.slice(committedAt);

  // A payload that arrived as the run was ending is one that no replay reads.
  if (stuckAt !== undefined && !suffix.some(({ op }) => intentOf(op)?.kind === 'end')) {
    const type = entries[stuckAt]?.op.type ?? 'entry';
    return { position: stuckAt, reason: `This engine's replay cannot account for this ${type}.` };
  }
  for (const [offset, { op }] of suffix.entries()) {
    const intent = intentOf(op);
    if (!intent) continue;
    const call = calls.get(intent.id);
    const reason = call
      ? await differenceOf(call, { intent, op }, sealer)
      : `The journal records ${describeCall(intent)}, which this engine does not come to.`;
    if (reason && !(await wasMadeEarlier({ intent, op }, run, committedAt, replay)))
      return { position: committedAt + offset, reason };
  }
  return undefined;
}

/**
 * Entries may land between a replay and the record of its call, and so end the workflow or change an object
 * that the call was given. The predecessor then saw a shorter prefix, which is looked for by bisection.
 */
async function wasMadeEarlier(
  recorded: Recorded,
  { entries, sealer }: RehearsedRun,
  committedAt: number,
  replay: Replay,
): Promise<boolean> {
  const lengths = entries.slice(0, committedAt).flatMap(({ op }, at) => (INPUTS.has(op.type) ? [at] : []));
  lengths.push(committedAt);
  for (let low = 0, high = lengths.length - 1, next = high; low <= high; next = (low + high) >> 1) {
    const { calls, hasEnded, stuckAt } = await replay(lengths[next] ?? committedAt);
    const call = calls.get(recorded.intent.id);
    if (call && !(await differenceOf(call, recorded, sealer))) return true;
    if (call || hasEnded || stuckAt !== undefined) high = next - 1;
    else low = next + 1;
  }
  return false;
}
