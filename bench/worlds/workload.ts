const CHAIN = { workflowId: 'workflow//./chain//chain' };

export interface Workload {
  runs: number;
  steps: number;
}

export interface ChainResult {
  count: number;
  marks: number[];
}

/** Starts one run of the chain, and waits for its result. */
export type RunChain = (steps: number) => Promise<ChainResult>;

export type Start = (
  workflow: typeof CHAIN,
  args: number[],
) => Promise<{ runId: string; returnValue: Promise<unknown> }>;

export const throughSdk =
  (start: Start): RunChain =>
  async (steps) =>
    (await (
      await start(CHAIN, [steps, steps])
    ).returnValue) as ChainResult;

/** Starts the runs at once, and times until the last checked result is back. */
async function time(run: RunChain, { runs, steps }: Workload): Promise<number> {
  const began = performance.now();
  const results = await Promise.all(Array.from({ length: runs }, () => run(steps)));
  const ms = performance.now() - began;
  if (results.some(({ count }) => count !== steps)) throw new Error('A run returned the wrong result.');
  return ms;
}

/** For a contender's process: times each workload that its parent sends. */
export function serveWorkloads(run: RunChain): void {
  process.on('message', (workload: Workload) => void time(run, workload).then((ms) => process.send?.(ms)));
  process.on('disconnect', () => process.exit());
  process.send?.('ready');
}
