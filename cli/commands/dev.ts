import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { findApp } from '../../core/engine/build/build-app.ts';
import { CONFIG_FILE } from '../../core/node/config.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { createLog, type Logger, type Node, openNode } from '../../core/node/node.ts';
import type { Deployed } from '../../roles/executor/api/server.ts';
import type { Config } from '../../sdk/config.ts';
import { Client, RESTART_PATIENCE_MS } from '../client.ts';
import { Cluster } from '../cluster/cluster.ts';
import { DEV_VENDORS, engageVendors, withdrawSecrets } from '../dev-vendors.ts';
import { LiveDeploy } from '../live-deploy.ts';
import { print, table } from '../output.ts';
import { until, whenAskedToStop } from '../stopping.ts';
import { indexerIn, signInLink } from './indexer.ts';
import { configFor, type Process, serve, type ServeOptions, workflowsRow } from './serve.ts';

interface App {
  path: string;
  /** With no app named, an empty folder is a place to deploy to later. */
  mayBeEmpty: boolean;
}

export async function dev(
  path: string | undefined,
  given: ServeOptions & { cluster?: boolean },
): Promise<void> {
  const app = { path: await findApp(path ?? '.'), mayBeEmpty: path === undefined };
  const found = [join(path ?? '.', CONFIG_FILE), CONFIG_FILE].find((file) => existsSync(file));
  const options = { ...given, config: given.config ?? (process.env.FREEHOLD_CONFIG || found) };
  const config = await configFor('executor', options, { runsGateway: true });
  return given.cluster ? asCluster(app, config, options) : inOneProcess(app, config, options);
}

async function inOneProcess(app: App, config: Config, options: ServeOptions): Promise<void> {
  const { start } = await import('../../roles/executor/index.ts');
  await serve('executor', config, options, async (node) => {
    const beside = await startVendors(node, config);
    const running = await start(node, config, { reindex: options.reindex });
    const current = (): Promise<Deployed | undefined> => Promise.resolve(running.current());
    const live = new LiveDeploy({ ...node, data: node.data.path }, { ...running, current }, app.path);
    node.onClose(() => live.close());
    let dashboard = '';
    async function index(): Promise<void> {
      const indexer = await import('../../roles/indexer/index.ts');
      const startIt = (guest: Node): Promise<{ url: string }> =>
        indexer.start(guest, config, { host: running.host(), reindex: options.reindex });
      beside.push(await startWithin(node, 'indexer', config, startIt));
      dashboard = signInLink(await indexerIn(node.data.path));
    }
    return {
      url: running.url,
      beside,
      async prepare() {
        await engageVendors(beside, new Client({ data: node.data.path }), config);
        // The app is built, or its bundle loaded, in another process or thread meanwhile.
        await Promise.all([begin(live, app, node.log), index()]);
      },
      dashboard: () => dashboard,
      describe: () => [workflowsRow(running.current()?.workflows)],
    };
  });
}

async function startVendors(host: Node, config: Config): Promise<Process[]> {
  const env = withdrawSecrets(config);
  const processes = [];
  for (const vendor of DEV_VENDORS)
    processes.push(await startWithin(host, vendor.role, config, (node) => vendor.start(node, config, env)));
  return processes;
}

/** Runs a role in this process, on a directory within the executor's. */
async function startWithin(
  host: Node,
  role: string,
  config: Config,
  start: (node: Node) => Promise<{ url: string }>,
): Promise<Process> {
  const data = join(host.data.path, role);
  const node = await openNode(data, { ...config, name: role }, role);
  const started = start(node);
  const stop = (): Promise<void> =>
    started.then(
      () => node.close(),
      () => node.close(),
    );
  if (host.closing.aborted) await stop();
  else host.onClose(stop);
  return { name: role, role, pid: process.pid, url: (await started).url, data };
}

async function asCluster(app: App, config: Config, options: ServeOptions): Promise<void> {
  const data = dataPath(options.data, process.env);
  const log = createLog('dev', config.log_level);
  const stopping = new AbortController();
  whenAskedToStop().addEventListener('abort', () => stopping.abort());
  const cluster = await Cluster.open(data, config, options, log);
  const ready = cluster.start(stopping.signal);
  const call = async <T>(path: string, body?: Uint8Array): Promise<T> => {
    await ready;
    return new Client({ data }).call<T>(path, {
      body,
      patienceMs: RESTART_PATIENCE_MS,
      signal: stopping.signal,
    });
  };
  const current = async (): Promise<Deployed | undefined> =>
    (await call<Deployed | null>('/v1/deployments/current')) ?? undefined;
  const deploy = (packed: Uint8Array): Promise<Deployed> => call('/v1/deployments', packed);
  // The app is built while the circle forms.
  const live = new LiveDeploy({ data, log, closing: stopping.signal }, { current, deploy }, app.path);
  try {
    const [processes] = await Promise.all([ready, begin(live, app, log)]);
    const workflows = (await current())?.workflows;
    const dashboard = signInLink(await indexerIn(data));
    print(options, { url: processes[0]?.url, dashboard, processes }, () => [
      'Freehold is running as a cluster. Press Ctrl-C to stop. A process that you kill stays dead.',
      '',
      ...table([
        ['NAME', 'PID', 'URL', 'DATA'],
        ...processes.map((each) => [each.name, String(each.pid), each.url, each.data]),
      ]),
      '',
      ...table([['Dashboard', dashboard], workflowsRow(workflows)]),
    ]);
    await until(stopping.signal);
  } catch (error) {
    if (!stopping.signal.aborted) throw error;
  } finally {
    stopping.abort();
    await Promise.all([live.close(), cluster.close()]);
  }
}

async function begin(live: LiveDeploy, { mayBeEmpty }: App, log: Logger): Promise<void> {
  await live.begin().catch((error: unknown) => {
    const isEmpty = error instanceof FreeholdError && error.details?.workflows !== undefined;
    if (!mayBeEmpty || !isEmpty) throw error;
    log.warn(error.message);
  });
}
