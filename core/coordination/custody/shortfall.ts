import type { Archive } from '../../journal/archive.ts';
import { type Tier, TIERS } from '../../protocol/manifest.ts';
import type { Circle } from '../circle.ts';
import { MAX_RUNS_NAMED, type Shortfall } from './testimony.ts';

/** Counting stops here. */
export const MAX_RUNS_COUNTED = 10_000;
const ASK_DEADLINE_MS = 5000;

export const NO_CUSTODIAN = 'No contract for the whole circle is in force.';

export type TierReport = Shortfall & { tier: Tier };

export async function shortfallSince(
  archive: Archive,
  tier: Tier,
  change: number,
  reason: string,
): Promise<Shortfall> {
  const runs = await archive.ofTier(tier, change, MAX_RUNS_COUNTED);
  return { count: runs.length, runs: runs.slice(0, MAX_RUNS_NAMED), reason };
}

/** One for each tier that has runs which fall short of it. Nothing vouches for a run while no witness answers. */
export async function shortfallsIn(circle: Circle, archive: Archive): Promise<TierReport[]> {
  async function ask(tier: Tier): Promise<Shortfall> {
    for (const witness of circle.witnesses.filter((peer) => circle.isConnected(peer))) {
      const answer = await circle
        .ask(witness, 'shortfall', tier, { deadlineMs: ASK_DEADLINE_MS, isAlone: true })
        .catch((error: unknown) => circle.note('Asking what falls short', error));
      if (answer) return answer;
    }
    return shortfallSince(archive, tier, 0, 'No witness can say who holds them.');
  }
  const reports = TIERS.map(async (tier) =>
    (await archive.ofTier(tier, 0, 1)).length > 0 ? [{ tier, ...(await ask(tier)) }] : [],
  );
  return (await Promise.all(reports)).flat().filter(({ count }) => count > 0);
}
