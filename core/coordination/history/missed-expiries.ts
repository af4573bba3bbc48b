import type { Archive } from '../../journal/archive.ts';
import { MAX_EXPIRIES_PER_EVENT } from '../../protocol/coordination-events.ts';
import { finalityQuorum } from '../../protocol/roster.ts';
import { noQuorum } from '../poll.ts';

/** Only a holder that was away, or far behind, can have missed a run's last checkpoint. */
export const ASK_EVERY_MS = 600_000;

/**
 * Expires the runs of which this holder has no last checkpoint, on the word of a majority of the witnesses.
 * `ask` resolves with the answers of as many as it can reach.
 */
export async function expireMissed(
  archive: Archive,
  witnesses: number,
  ask: (runIds: string[]) => Promise<boolean[][]>,
  expire: (runId: string) => Promise<void>,
): Promise<void> {
  const quorum = finalityQuorum(witnesses);
  for (let after: string | undefined; ;) {
    const runIds = (await archive.ages.mortal.scan({ after, limit: MAX_EXPIRIES_PER_EVENT })).map(
      ({ key }) => key,
    );
    if (runIds.length === 0) return;
    const answers = await ask(runIds);
    if (answers.length < quorum) throw noQuorum(answers.length, quorum);
    for (const [at, runId] of runIds.entries())
      if (answers.filter((each) => each[at]).length >= quorum) await expire(runId);
    after = runIds.at(-1);
  }
}
