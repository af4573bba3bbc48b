// Another party's run as this executor reads it for itself, from its own copy and with its own keys.
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import type { Journal } from '../../../core/journal/journal.ts';
import { type Journals, notLedHere } from '../../../core/journal/journals.ts';
import { replay } from '../../../core/journal/replay-source.ts';
import type { Sealer } from '../../../core/journal/sealer.ts';
import type { Keyholder } from '../../../core/keys/keyholder.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import type { Router } from '../circle/router.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import type { RunCalls } from '../runs/run-calls.ts';

export interface ReadingParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  journals: Journals;
  runs: OpenRuns;
  router: Router;
  calls: Pick<RunCalls, 'code'>;
  keyholder: Keyholder;
}

export interface Reading {
  journal: Pick<Journal, 'manifest' | 'sealer' | 'assents' | 'keys' | 'chain'>;
  /** The canonical stream, all of it durable. */
  entries: Entry[];
}

/** Waits through a takeover. It needs no leader to be there. */
export function readRun(
  { archive, standby, journals, runs, router }: ReadingParts,
  runId: string,
): Promise<Reading> {
  return router.persist(runId, async () => {
    const dossier = (await archive.get(runId)) ?? (await standby.refresh(runId));
    if (!dossier) throw new FreeholdError('RUN_NOT_FOUND', `There is no run ${JSON.stringify(runId)}.`);
    const entries: Entry[] = [];
    if (!standby.leads(dossier)) {
      const journal = await journals.openCopy(runId, (entry) => entries.push(entry));
      if (!journal) throw notLedHere(runId);
      return { journal, entries };
    }
    return runs.use(runId, async ({ journal }) => {
      await journal.durable();
      await replay(journal.chain, (entry) => entries.push(entry));
      await journal.durable();
      return { journal, entries };
    });
  });
}

/** For a value that is to enter the run's journal. It must not be one that a removed member could open. */
export async function sealerFor(parts: ReadingParts, runId: string, known?: Reading): Promise<Sealer> {
  const { journal } = known ?? (await readRun(parts, runId));
  if ((journal.keys.at(-1)?.generation ?? 0) >= parts.keyholder.generation) return journal.sealer;
  // Opening the run is what has its leader draw new keys.
  await parts.calls.code({ runId });
  return (await readRun(parts, runId)).journal.sealer;
}
