import { once } from 'node:events';
import { join } from 'node:path';
import { collectDefaultMetrics } from 'prom-client';
import { findApp } from '../../core/engine/build/build-app.ts';
import { CONFIG_FILE, loadConfig } from '../../core/node/config.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import { executorConfig } from '../../roles/executor/config.ts';
import { type Executor, start } from '../../roles/executor/index.ts';
import { LiveDeploy } from '../live-deploy.ts';
import { type CommonOptions, print, table } from '../output.ts';

export type ServeOptions = CommonOptions & {
  config?: string;
  host?: string;
  port?: string;
  reindex?: boolean;
};

export function executor(options: ServeOptions): Promise<void> {
  return serve(options, [CONFIG_FILE], () => Promise.resolve());
}

export async function dev(path: string | undefined, options: ServeOptions): Promise<void> {
  const app = await findApp(path ?? '.');
  await serve(options, [join(path ?? '.', CONFIG_FILE), CONFIG_FILE], async (node, running) => {
    const live = new LiveDeploy(node, running, app);
    node.onClose(() => live.close());
    await live.begin().catch((error: unknown) => {
      // With no app named, an empty folder is a place to deploy to later.
      const isEmpty = error instanceof FreeholdError && error.details?.workflows !== undefined;
      if (path !== undefined || !isEmpty) throw error;
      node.log.warn(error.message);
    });
  });
}

/** Runs an executor until SIGINT or SIGTERM. A second signal ends it at once, which is as safe as a crash. */
async function serve(
  options: ServeOptions,
  search: string[],
  prepare: (node: Node, running: Executor) => Promise<void>,
): Promise<void> {
  const flags = {
    'executor.host': { flag: '--host', value: options.host },
    'executor.port': { flag: '--port', value: options.port },
  };
  const config = await loadConfig(executorConfig, { file: options.config, search, env: process.env, flags });
  const node = await openNode(dataPath(options.data, process.env), config, 'executor');
  collectDefaultMetrics({ register: node.metrics });
  try {
    const running = await start(node, config.executor, { reindex: options.reindex, sharing: config });
    const stop = (): void => (node.closing.aborted ? process.exit(1) : void node.close());
    process.on('SIGINT', stop).on('SIGTERM', stop);
    await prepare(node, running);
    if (node.closing.aborted) return;
    announce(node, running, options);
    await once(node.closing, 'abort');
  } catch (error) {
    if (!node.closing.aborted) throw error;
  } finally {
    await node.close();
  }
}

function announce({ name, data }: Node, running: Executor, options: ServeOptions): void {
  const { url } = running;
  const processes = [{ name, role: 'executor', pid: process.pid, url, data: data.path }];
  print(options, { url, dashboard: null, processes }, () => [
    'Freehold is running. Press Ctrl-C to stop.',
    ...table([
      ['API', url],
      ['Data', data.path],
      [
        'Workflows',
        running.current()?.workflows.join(', ') ?? 'none yet; add some with `freehold deploy APP`',
      ],
    ]),
  ]);
}
