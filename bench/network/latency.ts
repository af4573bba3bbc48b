// What a step costs at each level of acknowledgment, and finality among few and many witnesses.
import { table } from '../../cli/output.ts';
import { withCircle } from '../circle.ts';
import { withScratch } from '../place.ts';
import { median, type Report } from '../report.ts';
import type { Runs } from '../runs.ts';
import type { ChainResult } from '../worlds/workload.ts';
import type { Impair } from './link.ts';

const ROUND_TRIPS_MS = [0, 20];
const STEPS = 26;
const WARM_UP_STEPS = 300;
const CIRCLES = [
  { witnesses: 3, levels: ['local', 'replicas=1', 'replicas=3', 'survivable', 'finalized'] },
  { witnesses: 1, levels: ['survivable', 'finalized'] },
  { witnesses: 5, levels: ['survivable', 'finalized'] },
];

async function stepMs({ startWith, result }: Runs, ack: string, steps = STEPS): Promise<number> {
  const { marks } = (await result(await startWith({ ack }, 'chain', steps, 1))) as ChainResult;
  return median(marks.slice(1).map((atMs, index) => atMs - (marks[index] as number)));
}

export async function latency(impair: Impair): Promise<Report> {
  const figures: { witnesses: number; ack: string; stepMs: number[] }[] = [];
  for (const { witnesses, levels } of CIRCLES) {
    await withScratch({}, (place) =>
      withCircle(place, { witnesses }, async (circle) => {
        await stepMs(circle, 'survivable', WARM_UP_STEPS);
        for (const ack of levels) {
          const times = [];
          for (const roundTripMs of ROUND_TRIPS_MS) {
            impair({ delayMs: roundTripMs / 2 });
            times.push(await stepMs(circle, ack));
          }
          figures.push({ witnesses, ack, stepMs: times });
        }
        impair({});
      }),
    );
  }
  const lines = table([
    ['A step at', 'Witnesses', ...ROUND_TRIPS_MS.map((ms) => `+${ms} ms a round trip`)],
    ...figures.map((row) => [row.ack, `${row.witnesses}`, ...row.stepMs.map((ms) => `${ms} ms`)]),
  ]);
  return { figures: { latency: figures }, lines };
}
