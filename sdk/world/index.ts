import type { World } from '@workflow/world';
import { DEFAULT_APP_DEPLOYMENT, deploymentId, type Results } from '../../core/engine/world/calls.ts';
import { createWorldOver } from '../../core/engine/world/world.ts';
import { dataPath } from '../../core/node/data-directory.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { Connection } from './connection.ts';
import { flowHandler, FlowRoute } from './flow-route.ts';
import { Hosting } from './hosting.ts';

export interface WorldOptions {
  /** The data directory. Default: FREEHOLD_DATA, or `.freehold`. */
  data?: string;
  /** An executor to attach to instead of the one that owns `data`. Default: FREEHOLD_URL. */
  url?: string;
  /** That executor's API token. Default: FREEHOLD_TOKEN, or the one in `data`. */
  token?: string;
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
  const setting = (given: string | undefined, variable: string): string | undefined =>
    given ?? (process.env[variable]?.trim() || undefined);
  const named = setting(options.deployment, 'FREEHOLD_DEPLOYMENT');
  const appUrl = setting(options.appUrl, 'FREEHOLD_APP_URL');
  if (named !== undefined && !deploymentId.safeParse(named).success) {
    throw new FreeholdError(
      'CONFIG_INVALID',
      'FREEHOLD_DEPLOYMENT: use up to 128 letters, digits, dots and dashes.',
    );
  }
  if (appUrl !== undefined && !/^https?:$/.test(URL.parse(appUrl)?.protocol ?? '')) {
    throw new FreeholdError(
      'CONFIG_INVALID',
      'FREEHOLD_APP_URL: the URL of an app looks like http://127.0.0.1:3000.',
    );
  }

  const target = {
    data: dataPath(options.data, process.env),
    url: setting(options.url, 'FREEHOLD_URL'),
    token: setting(options.token, 'FREEHOLD_TOKEN'),
  };
  const route = new FlowRoute(appUrl);
  const token = async (): Promise<string> => (await connection.channel()).token;
  const connection: Connection = new Connection(target, {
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
