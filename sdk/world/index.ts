import type { World } from '@workflow/world';
import { DEFAULT_APP_DEPLOYMENT, type Results } from '../../core/engine/world/calls.ts';
import { createWorldOver } from '../../core/engine/world/world.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { Connection } from './connection.ts';
import { flowHandler, FlowRoute } from './flow-route.ts';
import { Hosting } from './hosting.ts';
import { deploymentNamed, executorNamed, type ExecutorOptions, setting } from './settings.ts';

export interface WorldOptions extends ExecutorOptions {
  /** Runs this app's workflows in this app, under this name, even where a bundle is deployed. Default: FREEHOLD_DEPLOYMENT. */
  deployment?: string;
  /** Where this app can reach itself, if not on a port of localhost. Default: FREEHOLD_APP_URL. */
  appUrl?: string;
}

/**
 * A World on Freehold, which the SDK loads for `WORKFLOW_TARGET_WORLD=freehold/world`. On first use it
 * attaches to the executor that owns the data directory, and embeds one if there is none.
 */
export function createWorld(options: WorldOptions = {}): World {
  const named = deploymentNamed(options.deployment);
  const appUrl = setting(options.appUrl, 'FREEHOLD_APP_URL');
  if (appUrl !== undefined && !/^https?:$/.test(URL.parse(appUrl)?.protocol ?? '')) {
    throw new FreeholdError(
      'CONFIG_INVALID',
      'FREEHOLD_APP_URL: the URL of an app looks like http://127.0.0.1:3000.',
    );
  }

  const route = new FlowRoute(appUrl);
  const token = async (): Promise<string> => (await connection.channel()).token;
  const connection: Connection = new Connection(executorNamed(options), {
    deliver: async (delivery) => route.post(delivery, await token()),
    changed: () => void hosting.renew(),
  });
  const hosting = new Hosting(connection, route, named ?? DEFAULT_APP_DEPLOYMENT);

  /** New runs go to the deployed bundle, unless nothing here could run it and this app can run them itself. */
  async function chooseDeployment(): Promise<string> {
    if (named === undefined) {
      const { bundle, runsBundles } = (await connection.send('deployment', {})) as Results['deployment'];
      if (bundle && (runsBundles || !(await route.find()))) return bundle;
    }
    void hosting.renew();
    return named ?? DEFAULT_APP_DEPLOYMENT;
  }

  return createWorldOver({
    send: (method, params, signal) => connection.send(method, params, signal),
    deploymentId: chooseDeployment,
    createQueueHandler(prefix, handler) {
      void hosting.renew();
      return flowHandler(prefix, handler, token);
    },
    async start() {
      await connection.send('deployment', {});
    },
    async close() {
      hosting.close();
      await connection.close();
      await route.close();
    },
  });
}
