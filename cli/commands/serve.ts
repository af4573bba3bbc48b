import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { collectDefaultMetrics } from 'prom-client';
import { loadNodeKeys } from '../../core/keys/identity.ts';
import { readMembership } from '../../core/keys/membership.ts';
import { systemClock } from '../../core/node/clock.ts';
import { CONFIG_FILE, fileAmong, loadConfig } from '../../core/node/config.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { formatHostPort } from '../../core/node/network.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import { returnSpareMemory } from '../../core/node/spare-memory.ts';
import { boundYoungGeneration } from '../../core/node/young-generation.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { VendorRole } from '../../core/protocol/engagement.ts';
import { type Role, ROLES } from '../../core/protocol/roster.ts';
import { secretVariables, withFilesIn } from '../../roles/gateway/config.ts';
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
  /** Other roles that run in the same process. */
  beside?: Process[];
  prepare?(): Promise<void>;
  dashboard?(): string;
  describe?(): string[][];
  /** What `--json` prints besides. */
  facts?: object;
}

/** The other roles may share the file, and must do without the secrets. */
const withSecretsSet = configFile.superRefine(({ gateway }, context) => {
  for (const [name, variable] of secretVariables(gateway).filter(([, each]) => !process.env[each]?.trim())) {
    const message = `It names ${variable}, which is not set. Set it, or use \`file = "…"\``;
    context.addIssue({ code: 'custom', path: ['gateway', 'upstreams', name, 'credential'], message });
  }
});

export async function configFor(
  table: Role | VendorRole | 'bootstrap' | 'relay',
  options: ServeOptions & { advertise?: string },
  { runsGateway = false } = {},
): Promise<Config> {
  const flags = {
    [`${table}.host`]: { flag: '--host', value: options.host },
    [`${table}.port`]: { flag: '--port', value: options.port },
    'bootstrap.advertise': { flag: '--advertise', value: options.advertise },
  };
  const sources = { file: options.config, search: [CONFIG_FILE], env: process.env, flags };
  const config = await loadConfig(runsGateway ? withSecretsSet : configFile, sources);
  const folder = dirname(fileAmong(sources) ?? '.');
  const { customers_file: list } = config.wake;
  return {
    ...config,
    gateway: withFilesIn(folder, config.gateway),
    wake: { ...config.wake, customers_file: list && resolve(folder, list) },
  };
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

export async function blindpeer(options: ServeOptions): Promise<void> {
  const config = await configFor('blindpeer', options);
  const { start } = await import('../../roles/blindpeer/index.ts');
  await serve('blindpeer', config, options, async (node) => {
    const { url, key, bestEffort } = await start(node, config);
    return {
      url,
      describe: () => [
        ['Key', key],
        ['Best effort', bestEffort?.key ?? 'off'],
        ['Hire it with', `freehold custody hire NAME ${url}`],
      ],
    };
  });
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

export async function relay(options: ServeOptions): Promise<void> {
  const config = await configFor('relay', options);
  const { startRelay } = await import('../../core/node/swarm/relay-server.ts');
  await serve('relay', config, options, async (node) => {
    const { keyPair } = await loadNodeKeys(node.data);
    const { network, swarm, relay: settings } = config;
    const { url, port } = await startRelay(node, {
      ...settings,
      network,
      keyPair,
      bootstrap: swarm.bootstrap,
    });
    const address = `${toHex(keyPair.publicKey)}@${settings.host === '0.0.0.0' ? 'HOST' : settings.host}:${port}`;
    return { url, facts: { relay: address }, describe: () => [['For swarm.relays', address]] };
  });
}

/** Runs a role until it is asked to stop. */
export async function serve(
  role: Role | VendorRole | 'relay',
  config: Config,
  options: ServeOptions,
  start: (node: Node) => Promise<Started>,
): Promise<void> {
  const data = dataPath(options.data, process.env);
  const membership = await readMembership(data);
  // An executor that is in no circle has no membership, but like every member it has blobs.
  if (!ROLES.includes(role as Role) && (membership || existsSync(join(data, 'blobs'))))
    throw new FreeholdError(
      'USAGE',
      `${data} belongs to a circle's ${membership?.role ?? 'executor'}. Choose another --data.`,
    );
  const node = await openNode(data, config, membership?.name ?? role);
  collectDefaultMetrics({ register: node.metrics });
  returnSpareMemory(node, systemClock);
  if (['witness', 'indexer', 'blindpeer'].includes(role)) boundYoungGeneration();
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
    const processes: Process[] = [
      { name: node.name, role, pid: process.pid, url, data },
      ...(started.beside ?? []),
    ];
    const dashboard = started.dashboard?.() ?? null;
    print(options, { url, dashboard, processes, ...started.facts }, () => [
      'Freehold is running. Press Ctrl-C to stop.',
      ...table([
        ['API', url],
        ...(dashboard ? [['Dashboard', dashboard]] : []),
        ['Data', data],
        ...(started.describe?.() ?? []),
      ]),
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
