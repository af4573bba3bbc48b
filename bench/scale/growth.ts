// Ten times the runs, steps or stream chunks should take no more than about ten times as long.
import { table } from '../../cli/output.ts';
import { type Circle, withCircle } from '../circle.ts';
import { untilQuiet } from '../machine.ts';
import { withScratch } from '../place.ts';
import type { Report } from '../report.ts';

interface Load {
  name: string;
  size: number;
  /** The workflow and the arguments of each run. Each returns `{ count }`, and together they come to `size`. */
  calls(size: number): [string, ...number[]][];
}

const LOADS: Load[] = [
  { name: 'steps', size: 1000, calls: (size) => [['chain', size, size]] },
  { name: 'chunks', size: 10_000, calls: (size) => [['streaming', size]] },
  { name: 'runs', size: 200, calls: (size) => Array.from({ length: size }, () => ['chain', 1, 1]) },
];

async function time({ start, result }: Circle, { calls }: Load, size: number): Promise<number> {
  await untilQuiet();
  const beganAtMs = performance.now();
  const results = await Promise.all(
    calls(size).map(async (call) => (await result(await start(...call))) as { count: number }),
  );
  if (results.reduce((sum, { count }) => sum + count, 0) !== size)
    throw new Error('A run returned the wrong result.');
  return Math.round(performance.now() - beganAtMs);
}

async function measure(circle: Circle): Promise<Report> {
  const figures = [];
  for (const load of LOADS) {
    const { name, size } = load;
    await time(circle, load, size);
    figures.push({
      name,
      size,
      ms: await time(circle, load, size),
      tenfoldMs: await time(circle, load, 10 * size),
    });
  }
  const lines = table([
    ['Load', 'Time', 'Ten times as many', 'Ratio'],
    ...figures.map(({ name, size, ms, tenfoldMs }) => [
      `${size} ${name}`,
      `${ms} ms`,
      `${tenfoldMs} ms`,
      (tenfoldMs / ms).toFixed(1),
    ]),
  ]);
  return { figures: { growth: figures }, lines };
}

export const growth = (): Promise<Report> =>
  withScratch({}, (place) => withCircle(place, { witnesses: 3 }, measure));
