// The benchmark's app in `dev --cluster`, which has every role.
import { join } from 'node:path';
import { Client } from '../cli/client.ts';
import type { Process } from '../cli/commands/serve.ts';
import { type Launch, withChildren } from './children.ts';
import { type Place, withScratch } from './place.ts';
import { type Runs, runsAt } from './runs.ts';

/** Its runs start at the first executor. */
export interface Cluster extends Runs {
  processes: Process[];
  first(role: string): Process;
  launch: Launch;
}

export function withClusterAt<T>(place: Place, use: (cluster: Cluster) => Promise<T>): Promise<T> {
  return withChildren(place, async (launch) => {
    const processes = await launch('dev', join(import.meta.dirname, 'app'), '--cluster').ready;
    const first = (role: string): Process => processes.find((each) => each.role === role) as Process;
    return use({ processes, first, launch, ...runsAt(new Client({ data: first('executor').data })) });
  });
}

export const withCluster = <T>(
  settings: NodeJS.ProcessEnv,
  use: (cluster: Cluster) => Promise<T>,
): Promise<T> => withScratch(settings, (place) => withClusterAt(place, use));
