import type { Circle } from '../../../core/coordination/circle.ts';
import type { Keyholder } from '../../../core/keys/keyholder.ts';
import { atMost } from '../../../core/node/at-most.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { Handoffs } from './handoffs.ts';

const REVIEW_MS = 100;
const RUNS_AT_ONCE = 256;

export interface RekeyingParts {
  circle: Circle;
  keyholder: Keyholder;
  runs: OpenRuns;
  handoffs: Handoffs;
}

const isStale = ({ journal, view }: OpenRun, { generation }: Keyholder): boolean =>
  journal.isLed && !view.end && (journal.keys.at(-1)?.generation ?? 0) < generation;

/** The oldest generation under whose keys this executor may still write. */
export function generationInUse({ keyholder, runs }: Pick<RekeyingParts, 'keyholder' | 'runs'>): number {
  const { generation } = keyholder;
  return generation > 0 && runs.all.some((run) => isStale(run, keyholder)) ? generation - 1 : generation;
}

/**
 * A removed member has the keys of every epoch that was open. So each run that is at work moves to a new one, between
 * two steps. A dormant run does so when it is next opened, and until then nothing is written to it.
 */
export function rekeyAfterRemovals(
  { circle, keyholder, runs, handoffs }: RekeyingParts,
  drainMs: number,
): void {
  let generation = keyholder.generation;
  circle.on('change', () => {
    if (generation === keyholder.generation) return;
    ({ generation } = keyholder);
    circle.repeatUntilDone('Moving runs to new keys', REVIEW_MS, async () => {
      const stale = runs.all.filter((run) => isStale(run, keyholder));
      const stepsUntilMs = circle.clock.monotonicMs() + drainMs;
      await atMost(RUNS_AT_ONCE, stale, async ({ id }) => {
        await handoffs
          .handOff(id, { to: circle.self, stepsUntilMs })
          .catch((error: unknown) => circle.note('Rekeying a run', error));
      });
      return stale.length === 0;
    });
  });
}
