// Under any steady load V8 keeps doubling its room for new objects, up to 128 MB on Node 24. The flag for a lower
// ceiling is read only as Node starts, but the factor by which the room grows is read each time.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** Both halves together, and all that Node 20 allows. One long tick, such as loading modules, can overshoot it. */
const CEILING_BYTES = 32 * 1024 * 1024;

/** It holds for every thread, so it is not for a process with workers. An operator's own ceiling prevails. */
export function boundYoungGeneration(): void {
  if (/--max.semi.space.size/.test([...process.execArgv, process.env.NODE_OPTIONS].join(' '))) return;
  let mayGrow = true;
  new PerformanceObserver(() => {
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
    const hasRoom = 2 * (young?.space_size ?? 0) <= CEILING_BYTES;
    if (hasRoom !== mayGrow) setFlagsFromString(`--semi-space-growth-factor=${hasRoom ? 2 : 1}`);
    mayGrow = hasRoom;
  }).observe({ type: 'gc' });
}
