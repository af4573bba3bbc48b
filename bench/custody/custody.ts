// How fast a custodian takes data beside the stock blind peer, what an audit costs, and what dormant cores do.
import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Process } from '../../cli/commands/serve.ts';
import { table } from '../../cli/output.ts';
import type { HostPort } from '../../core/node/network.ts';
import { startBootstrap } from '../../core/node/swarm/index.ts';
import type { Contract } from '../../core/protocol/custody/contract.ts';
import { type Place, withScratch } from '../place.ts';
import { median, type Report } from '../report.ts';
import { residentMegabytes } from '../usage.ts';
import { type Filled, type Load, withCircle } from './circle.ts';
import type { Order } from './stock-process.ts';

const ROUNDS = 3;
const AUDITS = 21;
const LOADS: Record<string, Load> = {
  'Journals: 200 cores of 100 blocks of 400 bytes': { cores: 200, blocks: 100, blockBytes: 400 },
  'Short runs: 1,000 cores of 5 blocks of 400 bytes': { cores: 1000, blocks: 5, blockBytes: 400 },
  'Streams: 8 cores of 256 blocks of 64 KiB': { cores: 8, blocks: 256, blockBytes: 64 * 1024 },
};
const DORMANT: Load = { cores: 10_000, blocks: 5, blockBytes: 400 };

async function stockMs({ cwd }: Place, bootstrap: HostPort, load: Load): Promise<number> {
  const launch = (upload?: Order['upload']): ReturnType<typeof fork> =>
    fork(join(import.meta.dirname, 'stock-process.ts'), [
      JSON.stringify({ path: join(cwd, randomUUID()), bootstrap, upload }),
    ]);
  const peer = launch();
  const client = launch({ ...load, to: String((await once(peer, 'message'))[0]) });
  const [ms] = (await once(client, 'message')) as [number];
  await Promise.all([peer, client].map((child) => child.kill() && once(child, 'exit')));
  return ms;
}

async function oursMs(circle: Filled, load: Load): Promise<number> {
  await circle.fill(load);
  const custodian = await circle.custodian();
  const began = performance.now();
  await circle.hire(custodian);
  return performance.now() - began;
}

async function ingest(place: Place, bootstrap: HostPort): Promise<Report> {
  const figures: Record<string, { freehold: number; stock: number }> = {};
  for (const [name, load] of Object.entries(LOADS)) {
    const [ours, theirs]: [number[], number[]] = [[], []];
    while (ours.length < ROUNDS) {
      ours.push(await withCircle(place, bootstrap, (circle) => oursMs(circle, load)));
      theirs.push(await stockMs(place, bootstrap, load));
    }
    const rateOf = (times: number[]): number => Math.round((1000 * load.cores * load.blocks) / median(times));
    figures[name] = { freehold: rateOf(ours), stock: rateOf(theirs) };
  }
  const rows = Object.entries(figures).map(([name, { freehold, stock }]) => [
    name,
    `${freehold}`,
    `${stock}`,
    (freehold / stock).toFixed(2),
  ]);
  return {
    figures: { ingest: figures },
    lines: table([['Blocks a second', 'Freehold', 'Stock', 'Ratio'], ...rows]),
  };
}

const residentMb = ({ pid }: Process): number => Math.round(residentMegabytes(pid));

/** The contracts take turns, so that a noisy moment falls on all. */
async function auditMs(circle: Filled, contracts: Contract[]): Promise<number[]> {
  const times = contracts.map((): number[] => []);
  for (let round = 0; round < AUDITS; round++)
    for (const [index, contract] of contracts.entries()) times[index]?.push(await circle.audit(contract));
  return times.map(median);
}

async function atRest(circle: Filled): Promise<Report> {
  await circle.fill({ ...DORMANT, cores: 100 });
  let custodian = await circle.custodian();
  const whole = await circle.hire(custodian);
  /** In a process that has taken nothing, and only answered audits. */
  async function atLeisure(): Promise<{ ms: number; mb: number }> {
    custodian = await circle.restart(custodian);
    const [ms = NaN] = await auditMs(circle, [whole]);
    return { ms, mb: residentMb(custodian) };
  }
  const few = await atLeisure();
  await circle.fill({ ...DORMANT, cores: DORMANT.cores - 100 });
  await circle.caughtUp(whole);
  const afterTakingMb = residentMb(custodian);
  const many = await atLeisure();

  const lengths = [1000, 10_000, 100_000];
  const cores = [];
  for (const blocks of lengths)
    cores.push(await circle.hire(custodian, await circle.fill({ cores: 1, blocks, blockBytes: 400 })));
  await circle.caughtUp(whole);
  const byLength = await auditMs(circle, cores);
  const audits = [
    { held: 'A circle of 100 cores', ms: few.ms, ratio: 1, depth: 1 },
    { held: 'A circle of 10,000 cores', ms: many.ms, ratio: many.ms / few.ms, depth: 1 },
    ...lengths.map((blocks, index) => ({
      held: `One core of ${blocks.toLocaleString('en')} blocks`,
      ms: byLength[index] ?? NaN,
      ratio: (byLength[index] ?? NaN) / (byLength[0] ?? NaN),
      depth: Math.log2(blocks) / Math.log2(1000),
    })),
  ];
  const dormant = { addedMb: many.mb - few.mb, afterTakingMb: afterTakingMb - few.mb };
  return {
    figures: { audits, dormant },
    lines: [
      ...table([
        ['An audit of 64 ranges', 'Median', 'Ratio', 'Ratio of depths'],
        ...audits.map(({ held, ms, ratio, depth }) => [
          held,
          `${ms.toFixed(0)} ms`,
          ratio.toFixed(2),
          depth.toFixed(2),
        ]),
      ]),
      '',
      `10,000 dormant cores add ${dormant.addedMb} MB to ${few.mb} MB. The process that has just taken them is ${dormant.afterTakingMb} MB larger.`,
    ],
  };
}

export async function custody(): Promise<Report> {
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
  const { address } = bootstrap;
  try {
    return await withScratch({}, async (place) => {
      const [taking, resting] = [await ingest(place, address), await withCircle(place, address, atRest)];
      return {
        figures: { custody: { ...taking.figures, ...resting.figures } },
        lines: [...taking.lines, '', ...resting.lines],
      };
    });
  } finally {
    await bootstrap.close();
  }
}
