import { join } from 'node:path';
import { Client, runPath } from '../../cli/client.ts';
import { Child } from '../../cli/cluster/child.ts';
import type { Process } from '../../cli/commands/serve.ts';
import type { RunResult } from '../../roles/executor/api/reports.ts';
import { withScratch } from '../place.ts';

const STOP_MS = 15_000;

export interface Cluster {
  processes: Process[];
  /** At the first executor. */
  client: Client;
  start(workflow: string, ...args: unknown[]): Promise<string>;
  /** Throws unless the run completes. */
  result(runId: string): Promise<unknown>;
}

export function withCluster<T>(
  settings: NodeJS.ProcessEnv,
  use: (cluster: Cluster) => Promise<T>,
): Promise<T> {
  return withScratch(settings, async (place) => {
    const child = new Child(['dev', join(import.meta.dirname, '../app'), '--cluster'], place);
    try {
      const processes = await child.ready;
      const client = new Client({ data: (processes[0] as Process).data });
      return await use({
        processes,
        client,
        start: async (workflow, ...args) =>
          (await client.call<{ runId: string }>('/v1/runs', { body: { workflow, args } })).runId,
        async result(runId) {
          for (;;) {
            const { status, result } = await client.call<RunResult>(runPath(runId, '/result'), {
              query: { wait_ms: 60_000 },
            });
            if (status === 'completed') return result;
            if (status !== 'running' && status !== 'pending') throw new Error(`${runId} is ${status}.`);
          }
        },
      });
    } finally {
      await child.stop(STOP_MS);
    }
  });
}
