// Each role's disk under a steady load, with runs that expire and with runs that are kept.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { table } from '../../cli/output.ts';
import { sizeOf } from '../../cli/quantities.ts';
import { bytesUnder } from '../../core/journal/compactor.ts';
import type { Report } from '../report.ts';
import { type Cluster, withCluster } from '../cluster.ts';

/** Well within what two cores can run and checkpoint, or a backlog would pass for growth. */
const RUNS_PER_SECOND = 4;
const STRETCH_SECONDS = 60;
const ROLES = ['executor', 'witness', 'indexer', 'blindpeer'];
const SOON = {
  FREEHOLD_EXECUTOR_CHECKPOINT_DELAY_SECONDS: '15',
  FREEHOLD_BLINDPEER_EXPIRY_GRACE_SECONDS: '2',
};
const EXPIRING = { ...SOON, FREEHOLD_EXECUTOR_RETENTION: '20s', FREEHOLD_HISTORY_FORGET_AFTER: '20s' };

/** By role, the most that its first process's directory held in each stretch. A witness's Autobase is counted apart. */
async function peaksUnder(cluster: Cluster, stretches: number): Promise<Record<string, number[]>> {
  const folderOf = (role: string): string => cluster.processes.find((each) => each.role === role)?.data ?? '';
  const peaks = Object.fromEntries(
    [...ROLES, 'its Autobase'].map((name) => [name, Array<number>(stretches).fill(0)]),
  );
  const note = (name: string, stretch: number, bytes: number): unknown =>
    peaks[name]?.splice(stretch, 1, Math.max(peaks[name][stretch] ?? 0, bytes));
  const results: Promise<unknown>[] = [];
  const startMs = performance.now();
  for (let second = 0; second < stretches * STRETCH_SECONDS; second++) {
    await delay(Math.max(0, startMs + 1000 * second - performance.now()));
    for (let count = 0; count < RUNS_PER_SECOND; count++)
      results.push(cluster.start('chain', 3, 1000).then((runId) => cluster.result(runId)));
    const stretch = Math.floor(second / STRETCH_SECONDS);
    const ledger = await bytesUnder(join(folderOf('witness'), 'ledger'));
    note('its Autobase', stretch, ledger);
    for (const role of ROLES)
      note(role, stretch, (await bytesUnder(folderOf(role))) - (role === 'witness' ? ledger : 0));
  }
  await Promise.all(results);
  return peaks;
}

export async function retention(): Promise<Report> {
  const expiring = await withCluster(EXPIRING, (cluster) => peaksUnder(cluster, 5));
  const kept = await withCluster(SOON, (cluster) => peaksUnder(cluster, 2));
  const rows = Object.keys(expiring).map((name) => [
    name,
    ...[expiring, kept].map((peaks) => peaks[name]?.map(sizeOf).join(', ') ?? ''),
  ]);
  return {
    figures: { retention: { expiring, kept } },
    lines: table([['Peak in each minute', 'With retention', 'Without'], ...rows]),
  };
}
