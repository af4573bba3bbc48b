import type { Archive } from '../../journal/archive.ts';
import { MAX_EXPIRIES_PER_EVENT } from '../../protocol/coordination-events.ts';
import { finalityQuorum } from '../../protocol/roster.ts';
import { noQuorum } from '../poll.ts';

/** Only a holder that was away, or far behind, can have missed a run's last checkpoint. */
const ASK_EVERY_MS = 600_000;
const FIRST_DOUBT_MS = 1000;

/** Expires the runs of which a holder has no last checkpoint, on the word of a majority of the witnesses. */
export class MissedExpiries {
  #doubts = 0;

  /** `ask` resolves with the answers of as many as it can reach. Resolves with the time to wait until the next sweep. */
  async sweep(
    mortal: Pick<Archive['ages']['mortal'], 'scan'>,
    witnesses: number,
    ask: (runIds: string[]) => Promise<boolean[][]>,
    expire: (runId: string) => Promise<void>,
  ): Promise<number> {
    const quorum = finalityQuorum(witnesses);
    let isInDoubt = false;
    for (let after: string | undefined; ;) {
      const runIds = (await mortal.scan({ after, limit: MAX_EXPIRIES_PER_EVENT })).map(({ key }) => key);
      if (runIds.length === 0) break;
      const answers = await ask(runIds);
      if (answers.length < quorum) throw noQuorum(answers.length, quorum);
      for (const [at, runId] of runIds.entries()) {
        const ayes = answers.filter((each) => each[at]).length;
        if (ayes >= quorum) await expire(runId);
        else if (ayes > 0) isInDoubt = true;
      }
      after = runIds.at(-1);
    }
    // One who has just returned may have reached a witness that was away too, and not yet all of the others.
    this.#doubts = isInDoubt ? this.#doubts + 1 : 0;
    return isInDoubt ? Math.min(FIRST_DOUBT_MS * 2 ** (this.#doubts - 1), ASK_EVERY_MS) : ASK_EVERY_MS;
  }
}
