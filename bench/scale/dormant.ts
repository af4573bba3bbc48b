// What a circle pays for runs that sleep: memory, the time of a restart, and CPU while nothing happens.
import { setTimeout as delay } from 'node:timers/promises';
import type { Process } from '../../cli/commands/serve.ts';
import { table } from '../../cli/output.ts';
import { atMost } from '../../core/node/at-most.ts';
import type { RunReport } from '../../roles/executor/api/reports.ts';
import { type Circle, withCircle } from '../circle.ts';
import { withScratch } from '../place.ts';
import type { Report } from '../report.ts';
import { atRest } from './rest.ts';

const RUNS_AT_ONCE = 200;

async function putToSleep({ start, client }: Circle, count: number): Promise<void> {
  await atMost(RUNS_AT_ONCE, [...Array(count).keys()], async () => {
    const path = `/v1/runs/${await start('sleeping')}`;
    do await delay(2000);
    while ((await client.call<RunReport>(path)).sleeps.length === 0);
  });
}

async function measure(circle: Circle, runs: number): Promise<Report> {
  const members = [circle.executor, circle.witnesses[0] as Process];
  // The first runs load the bundle, which is no cost of the others.
  await putToSleep(circle, 10);
  const empty = await Promise.all(members.map(atRest));
  await putToSleep(circle, runs);
  const full = await Promise.all(members.map(atRest));
  const restarts = [];
  for (const member of members) restarts.push(await circle.restart(member));
  const restarted = await Promise.all(restarts.map(({ process }) => atRest(process)));
  const figures = restarts.map(({ process: { role }, readyMs }, at) => ({
    role,
    readyMs,
    usage: [empty[at], full[at], restarted[at]],
  }));
  const lines = table([
    ['Idle', 'With ten runs', `With ${runs}`, 'After kill -9', 'Ready again in'],
    ...figures.map(({ role, usage, readyMs }) => [
      role,
      ...usage.map((each) => `${each?.megabytes} MB, ${each?.percentOfCore}% of a core`),
      `${readyMs} ms`,
    ]),
  ]);
  return { figures: { dormant: figures }, lines };
}

export const dormant = (runs = 100_000): Promise<Report> =>
  withScratch({}, (place) => withCircle(place, { witnesses: 3 }, (circle) => measure(circle, runs)));
