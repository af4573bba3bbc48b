import type { World } from '@workflow/world';
import { start } from 'workflow/api';
import { setWorld } from 'workflow/runtime';

const CHAIN = { workflowId: 'workflow//./workflows//chain' };

export interface Workload {
  runs: number;
  steps: number;
  markEvery?: number;
}

export interface Timing {
  ms: number;
  marks: number[];
}

/** Starts the runs at once through the SDK, and times until the last checked result is back. */
export async function timeWorkload(
  world: World,
  { runs, steps, markEvery = steps }: Workload,
): Promise<Timing> {
  setWorld(world);
  const began = performance.now();
  const results = await Promise.all(
    Array.from(
      { length: runs },
      async () =>
        (await start(CHAIN, [steps, markEvery])).returnValue as Promise<{ count: number; marks: number[] }>,
    ),
  );
  const ms = performance.now() - began;
  if (results.some(({ count }) => count !== steps)) throw new Error('A run returned the wrong result.');
  return { ms, marks: results[0]?.marks ?? [] };
}
