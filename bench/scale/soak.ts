// Every role's memory and open files under a steady load, and what it uses once that has ended.
import { setTimeout as delay } from 'node:timers/promises';
import { table } from '../../cli/output.ts';
import { type Cluster, withCluster } from '../cluster.ts';
import { median, type Report } from '../report.ts';
import { openFiles, residentMegabytes } from '../usage.ts';
import { atRest } from './rest.ts';

const RUNS_PER_SECOND = 4;
const QUARTERS = [0, 1, 2, 3];

async function measure({ processes, start, result }: Cluster, seconds: number): Promise<Report> {
  const watched = processes.filter(
    ({ role }, index) => processes.findIndex((each) => each.role === role) === index,
  );
  const samples = watched.map(({ role, pid }) => ({
    role,
    pid,
    megabytes: [] as number[],
    files: [] as number[],
  }));
  const results: Promise<unknown>[] = [];
  const startMs = performance.now();
  for (let second = 0; second < seconds; second++) {
    await delay(Math.max(0, startMs + 1000 * second - performance.now()));
    for (let count = 0; count < RUNS_PER_SECOND; count++) results.push(start('chain', 3, 1000).then(result));
    for (const { pid, megabytes, files } of samples) {
      megabytes.push(residentMegabytes(pid));
      files.push(openFiles(pid));
    }
  }
  await Promise.all(results);
  const rests = await Promise.all(watched.map(atRest));
  const byQuarter = (values: number[]): number[] =>
    QUARTERS.map((at) => Math.round(median(values.slice((at * seconds) / 4, ((at + 1) * seconds) / 4))));
  const figures = samples.map(({ role, megabytes, files }, at) => ({
    role,
    megabytes: byQuarter(megabytes),
    files: byQuarter(files),
    rest: rests[at],
  }));
  const lines = table([
    [`Median of each quarter of ${seconds} s`, 'Resident MB', 'Open files', 'Then at rest'],
    ...figures.map(({ role, megabytes, files, rest }) => [
      role,
      megabytes.join(', '),
      files.join(', '),
      `${rest?.megabytes} MB, ${rest?.percentOfCore}% of a core`,
    ]),
  ]);
  return { figures: { soak: figures }, lines };
}

export const soak = (seconds = 1200): Promise<Report> =>
  withCluster({ FREEHOLD_LIVENESS: 'standard' }, (cluster) => measure(cluster, seconds));
