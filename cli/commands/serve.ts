import { collectDefaultMetrics } from 'prom-client';
import { readMembership } from '../../core/keys/membership.ts';
import { CONFIG_FILE, loadConfig } from '../../core/node/config.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { formatHostPort } from '../../core/node/network.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import type { VendorRole } from '../../core/protocol/engagement.ts';
import type { Role } from '../../core/protocol/roster.ts';
import { type Config, configFile } from '../../sdk/config.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { until, whenAskedToStop } from '../stopping.ts';

export type ServeOptions = CommonOptions & {
  config?: string;
  host?: string;
  port?: string;
  reindex?: boolean;
};

export interface Process {
  name: string;
  role: string;
  pid: number;
  url: string;
  data: string;
}

/** A role that has started. `prepare` is what it still does before it is announced, and can be stopped during. */
export interface Started {
  url: string;
  prepare?(): Promise<void>;
  describe?(): string[][];
}

export function configFor(
  table: Role | VendorRole | 'bootstrap',
  options: ServeOptions & { advertise?: string },
  search = [CONFIG_FILE],
): Promise<Config> {
  const flags = {
    [`${table}.host`]: { flag: '--host', value: options.host },
    [`${table}.port`]: { flag: '--port', value: options.port },
    'bootstrap.advertise': { flag: '--advertise', value: options.advertise },
  };
  return loadConfig(configFile, { file: options.config, search, env: process.env, flags });
}

export const workflowsRow = (workflows: string[] | undefined): string[] => [
  'Workflows',
  workflows?.join(', ') ?? 'none yet; add some with `freehold deploy APP`',
];

export async function executor(options: ServeOptions): Promise<void> {
  const config = await configFor('executor', options);
  const { start } = await import('../../roles/executor/index.ts');
  await serve('executor', config, options, async (node) => {
    const running = await start(node, config, { reindex: options.reindex });
    return { url: running.url, describe: () => [workflowsRow(running.current()?.workflows)] };
  });
}

export async function witness(options: ServeOptions): Promise<void> {
  const config = await configFor('witness', options);
  const { start } = await import('../../roles/witness/index.ts');
  await serve('witness', config, options, (node) => start(node, config));
}

export async function bootstrap(options: ServeOptions & { advertise?: string }): Promise<void> {
  const config = await configFor('bootstrap', options);
  const { startBootstrap } = await import('../../core/node/swarm/index.ts');
  const running = await startBootstrap({ ...config.bootstrap, network: config.network });
  const stopping = whenAskedToStop();
  const address = formatHostPort(running.address);
  print(options, { address, pid: process.pid }, () => [
    `A bootstrap node is listening on UDP ${address}. Press Ctrl-C to stop.`,
    `Found a circle on it with: freehold init --bootstrap ${address}`,
  ]);
  await until(stopping);
  await running.close();
}

/** Runs a role until it is asked to stop. */
export async function serve(
  role: Role | VendorRole,
  config: Config,
  options: ServeOptions,
  start: (node: Node) => Promise<Started>,
): Promise<void> {
  const data = dataPath(options.data, process.env);
  const node = await openNode(data, config, (await readMembership(data))?.name ?? role);
  collectDefaultMetrics({ register: node.metrics });
  const stopping = whenAskedToStop();
  let stop: () => unknown = () => process.exit();
  stopping.addEventListener('abort', () => stop());
  // A role that waits to be admitted may have nothing else that holds the process open.
  const stopped = until(node.closing);
  try {
    const started = await start(node);
    stop = () => node.close();
    await started.prepare?.();
    if (node.closing.aborted) return;
    const { url } = started;
    const processes: Process[] = [{ name: node.name, role, pid: process.pid, url, data }];
    print(options, { url, dashboard: null, processes }, () => [
      'Freehold is running. Press Ctrl-C to stop.',
      ...table([['API', url], ['Data', data], ...(started.describe?.() ?? [])]),
    ]);
    await stopped;
  } catch (error) {
    if (!node.closing.aborted) throw error;
  } finally {
    // The circle's timers do not hold the process open, and a handoff waits on them.
    const closed = new AbortController();
    await Promise.all([node.close().finally(() => closed.abort()), until(closed.signal)]);
  }
}
