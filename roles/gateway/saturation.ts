import { performance } from 'node:perf_hooks';
import { setTimeout as delay } from 'node:timers/promises';

const SAMPLE_MS = 100;
const SATURATED = 0.85;
const GATHER_MS = 15;

let sample = { atMs: -Infinity, since: performance.eventLoopUtilization(), isSaturated: false };

/**
 * To be awaited before work that many requests can share. While the process has no idle time they would queue
 * anyway, and gathering them first makes the rounds fewer. At any other time it does not wait.
 */
export function gather(): Promise<void> | undefined {
  const nowMs = performance.now();
  if (nowMs - sample.atMs >= SAMPLE_MS) {
    const since = performance.eventLoopUtilization();
    const isSaturated = performance.eventLoopUtilization(since, sample.since).utilization > SATURATED;
    sample = { atMs: nowMs, since, isSaturated };
  }
  return sample.isSaturated ? delay(GATHER_MS) : undefined;
}
