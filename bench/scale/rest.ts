import { setTimeout as delay } from 'node:timers/promises';
import type { Process } from '../../cli/commands/serve.ts';
import { cpuSeconds, residentMegabytes } from '../usage.ts';

/** By then the last checkpoints are made, idle workers have ended, and V8 has shrunk its heaps. */
const SETTLE_MS = 180_000;
const IDLE_SECONDS = 40;

export interface Rest {
  megabytes: number;
  percentOfCore: number;
}

/** What a process uses when it has been left alone for a while. */
export async function atRest({ pid }: Process): Promise<Rest> {
  await delay(SETTLE_MS);
  const before = cpuSeconds(pid);
  await delay(1000 * IDLE_SECONDS);
  return {
    megabytes: Math.round(residentMegabytes(pid)),
    percentOfCore: Number(((100 * (cpuSeconds(pid) - before)) / IDLE_SECONDS).toFixed(1)),
  };
}
