// npm run bench [-- SUITE…] [--json]
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { table } from '../cli/output.ts';
import { blobs } from './blobs.ts';
import { type Contenders, withContenders } from './contenders.ts';
import { crossover } from './crossover.ts';
import { custody } from './custody/custody.ts';
import { failover } from './failover.ts';
import { gateway } from './gateway.ts';
import { fission } from './history/fission.ts';
import { resume } from './history/resume.ts';
import { retention } from './history/retention.ts';
import { indexer } from './indexer/indexer.ts';
import { approval } from './parties/approval.ts';
import { replacement } from './parties/replacement.ts';
import { median, type Report } from './report.ts';
import { wake } from './wake/wake.ts';
import type { Workload } from './workload.ts';

const WARM_UPS = 2;
const ROUNDS = 7;
const CHAIN: Workload = { runs: 1, steps: 100 };
const BURST: Workload = { runs: 200, steps: 3 };

type Medians = Record<keyof Contenders, number>;

/** The Worlds take turns, so that a noisy moment falls on both. */
async function race({ freehold, local }: Contenders, workload: Workload): Promise<Medians> {
  const rounds: Medians[] = [];
  for (let round = 0; round < WARM_UPS + ROUNDS; round++) {
    rounds.push({ freehold: (await freehold(workload)).ms, local: (await local(workload)).ms });
  }
  const medianOf = (name: keyof Medians): number =>
    Math.round(median(rounds.slice(WARM_UPS).map((round) => round[name])));
  return { freehold: medianOf('freehold'), local: medianOf('local') };
}

async function worlds(contenders: Contenders): Promise<Report> {
  const figures = { chain: await race(contenders, CHAIN), burst: await race(contenders, BURST) };
  const row = (name: string, { freehold, local }: Medians): string[] => [
    name,
    `${freehold} ms`,
    `${local} ms`,
    (freehold / local).toFixed(2),
  ];
  const lines = table([
    [`Median of ${ROUNDS}`, 'Freehold', 'Local World', 'Ratio'],
    row('Chain: 1 run of 100 steps', figures.chain),
    row('Burst: 200 runs of 3 steps', figures.burst),
  ]);
  return { figures, lines };
}

async function flatness({ freehold }: Contenders): Promise<Report> {
  await freehold({ runs: 1, steps: 1000 });
  const short = await freehold({ runs: 1, steps: 1000 });
  const long = await freehold({ runs: 1, steps: 10_000, markEvery: 1000 });
  const [beforeLast = NaN, last = NaN] = long.marks.slice(-2);
  const msPerStep = {
    run1000: short.ms / 1000,
    run10000: long.ms / 10_000,
    lastThousand: (last - beforeLast) / 1000,
  };
  const row = (name: string, ms: number): string[] => [
    name,
    `${ms.toFixed(2)} ms`,
    (ms / msPerStep.run1000).toFixed(2),
  ];
  const lines = table([
    ['Freehold', 'Per step', 'Ratio'],
    row('A run of 1,000 steps', msPerStep.run1000),
    row('A run of 10,000 steps', msPerStep.run10000),
    row('The last 1,000 of those', msPerStep.lastThousand),
  ]);
  return { figures: { msPerStep }, lines };
}

const SUITES = new Map(
  Object.entries({
    worlds: () => withContenders(worlds),
    flatness: () => withContenders(flatness),
    failover,
    gateway,
    blobs,
    crossover,
    wake,
    custody,
    indexer,
    approval,
    replacement,
    resume,
    fission,
    retention,
  }),
);
const { values, positionals } = parseArgs({ options: { json: { type: 'boolean' } }, allowPositionals: true });
const figures = {};
if (!values.json)
  console.log(`Node ${process.versions.node} on ${availableParallelism()} cores of ${cpus()[0]?.model}`);
for (const name of positionals.length > 0 ? positionals : SUITES.keys()) {
  const suite = SUITES.get(name);
  if (!suite)
    throw new Error(`There is no benchmark "${name}". Choose from: ${[...SUITES.keys()].join(', ')}.`);
  const report = await suite();
  Object.assign(figures, report.figures);
  if (!values.json) console.log(['', ...report.lines].join('\n'));
}
if (values.json) console.log(JSON.stringify(figures));
