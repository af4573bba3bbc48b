// How often a healthy executor loses its runs to a bad network, with a short window and with a long one.
import { setTimeout as delay } from 'node:timers/promises';
import { table } from '../../cli/output.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import type { RunReport } from '../../roles/executor/api/reports.ts';
import { type Circle, untilWhole, withCircle } from '../circle.ts';
import { withScratch } from '../place.ts';
import type { Report } from '../report.ts';
import type { Impair, Impairment } from './link.ts';

const SHAPE = { executors: 2, witnesses: 3 };
const SPELL_MS = 60_000;
const WEATHERS: Required<Impairment>[] = [
  { delayMs: 10, jitterMs: 20, loss: 0.02 },
  { delayMs: 10, jitterMs: 100, loss: 0.1 },
  { delayMs: 10, jitterMs: 200, loss: 0.25 },
  { delayMs: 10, jitterMs: 400, loss: 0.4 },
];

const withProfile = <T>(profile: string, use: (circle: Circle) => Promise<T>): Promise<T> =>
  withScratch({ FREEHOLD_LIVENESS: profile }, (place) => withCircle(place, SHAPE, use));

async function evictionsOf({ client }: Circle, runId: string): Promise<number> {
  await untilWhole(client, SHAPE.executors + SHAPE.witnesses);
  const { successions } = await client.call<RunReport>(`/v1/runs/${runId}`);
  return successions.filter(({ basis }) => basis === 'timeout').length;
}

/** Both circles sit through the same spells. A run that waits stays with its executor unless that is evicted. */
async function measure(circles: Circle[], impair: Impair): Promise<Report> {
  const watched = await Promise.all(
    circles.map(async (circle) => ({ circle, runId: await circle.start('waiting') })),
  );
  const count = (): Promise<number[]> =>
    Promise.all(watched.map(({ circle, runId }) => evictionsOf(circle, runId)));
  const figures = [];
  for (const weather of WEATHERS) {
    const before = await count();
    impair(weather);
    await delay(SPELL_MS);
    impair({});
    figures.push({
      ...weather,
      evictions: (await count()).map((total, index) => total - (before[index] as number)),
    });
  }
  const { lan, standard } = LIVENESS_PROFILES;
  const lines = table([
    [
      'Loss',
      'Jitter',
      ...[lan, standard].map(({ windowMs }) => `Evictions a minute, window of ${windowMs} ms`),
    ],
    ...figures.map(({ loss, jitterMs, evictions: counts }) => [
      `${100 * loss}%`,
      `${jitterMs} ms`,
      ...counts.map(String),
    ]),
  ]);
  return { figures: { evictions: figures }, lines };
}

export const evictions = (impair: Impair): Promise<Report> =>
  withProfile('lan', (lan) => withProfile('standard', (standard) => measure([lan, standard], impair)));
