import { join } from 'node:path';
import { Client } from '../../cli/client.ts';
import { Child } from '../../cli/cluster/child.ts';
import type { Process } from '../../cli/commands/serve.ts';
import { withScratch } from '../place.ts';
import { type Runs, runsAt } from '../runs.ts';

const STOP_MS = 15_000;

/** Its runs start at the first executor. */
export interface Cluster extends Runs {
  processes: Process[];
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
      return await use({ processes, ...runsAt(client) });
    } finally {
      await child.stop(STOP_MS);
    }
  });
}
