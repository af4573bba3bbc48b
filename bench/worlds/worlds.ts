import { table } from '../../cli/output.ts';
import { untilQuiet } from '../machine.ts';
import { withScratch } from '../place.ts';
import { median, type Report } from '../report.ts';
import { type Contender, type Name, withContenders } from './contenders.ts';
import type { Workload } from './workload.ts';

const WARM_UPS = 2;
/** A chain is over within a second, so one noisy moment can spoil a whole round of it. */
const ROUNDS = { chain: 15, burst: 5 };
const CHAIN: Workload = { runs: 1, steps: 100 };
const BURST: Workload = { runs: 200, steps: 3 };
/** Restate is busy even when idle, so it runs by itself. */
const HEATS: Name[][] = [['freehold', 'postgres', 'local', 'memory'], ['restate']];

type Medians = Partial<Record<Name, number>>;

/** They take turns, so that a noisy minute falls on all. */
async function race(contenders: [Name, Contender][], workload: Workload, rounds: number): Promise<Medians> {
  const times = contenders.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, [, contender]] of contenders.entries()) {
      await untilQuiet();
      times[index]?.push(await contender(workload));
    }
  }
  return Object.fromEntries(
    contenders.map(([name], index) => [name, Math.round(median(times[index] ?? []))]),
  );
}

/** `only` leaves out the contenders that it does not name. */
export async function worlds(only?: string[]): Promise<Report> {
  const [chain, burst]: [Medians, Medians] = [{}, {}];
  const heats = HEATS.map((heat) => heat.filter((name) => only?.includes(name) ?? true));
  for (const heat of heats) {
    await withScratch({}, (place) =>
      withContenders(place, heat, async (contenders) => {
        // Servers run for weeks, so nothing is timed until the compiler has seen both workloads.
        for (const workload of [BURST, CHAIN]) await race(contenders, workload, WARM_UPS);
        Object.assign(chain, await race(contenders, CHAIN, ROUNDS.chain));
        Object.assign(burst, await race(contenders, BURST, ROUNDS.burst));
      }),
    );
  }
  const cells = (medians: Medians, name: Name): string[] => [
    `${medians[name]} ms`,
    medians.postgres ? ((medians[name] ?? NaN) / medians.postgres).toFixed(2) : '',
  ];
  const lines = table([
    ['Median', '1 run of 100 steps', 'Of postgres', '200 runs of 3', 'Of postgres'],
    ...heats.flat().map((name) => [name, ...cells(chain, name), ...cells(burst, name)]),
  ]);
  return { figures: { chain, burst }, lines };
}
