import { type Client, runPath } from '../cli/client.ts';
import type { RunResult } from '../roles/executor/api/reports.ts';

/** Runs of the benchmark's app, at one executor. */
export interface Runs {
  client: Client;
  start(workflow: string, ...args: unknown[]): Promise<string>;
  startWith(terms: object, workflow: string, ...args: unknown[]): Promise<string>;
  /** Throws unless the run completes. */
  result(runId: string): Promise<unknown>;
}

export function runsAt(client: Client): Runs {
  const startWith: Runs['startWith'] = async (terms, workflow, ...args) =>
    (await client.call<{ runId: string }>('/v1/runs', { body: { ...terms, workflow, args } })).runId;
  return {
    client,
    startWith,
    start: (...call) => startWith({}, ...call),
    async result(runId) {
      for (;;) {
        const { status, result } = await client.call<RunResult>(runPath(runId, '/result'), {
          query: { wait_ms: 60_000 },
        });
        if (status === 'completed') return result;
        if (status !== 'running' && status !== 'pending') throw new Error(`${runId} is ${status}.`);
      }
    },
  };
}
