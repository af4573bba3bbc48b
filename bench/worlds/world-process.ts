// Freehold's World, the Local World or one in memory, in a process of its own.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { World } from '@workflow/world';
import { createWorld as createLocalWorld } from '@workflow/world-local';
import { start } from 'workflow/api';
import { setWorld } from 'workflow/runtime';
import { unpackBundle } from '../../core/engine/bundle.ts';
import { pinWebhookPort } from '../../core/engine/sdk-settings.ts';
import { createWorld } from '../../sdk/world/index.ts';
import { benchBundle } from '../circle.ts';
import { createMemoryWorld } from './memory-world.ts';
import { serveWorkloads, throughSdk } from './workload.ts';

type Route = (request: Request) => Promise<Response>;

const [name, data = ''] = process.argv.slice(2);

/** At its fastest: Freehold's own bundle, in this process, with no HTTP hop. */
async function flowRoute(): Promise<Route> {
  const bundle = unpackBundle(await benchBundle());
  const load = async (part: 'engine' | 'steps'): Promise<unknown> => {
    await writeFile(`${data}-${part}.mjs`, bundle[part]);
    return import(pathToFileURL(`${data}-${part}.mjs`).href);
  };
  const engine = (await load('engine')) as { workflowEntrypoint(code: string): Route };
  await load('steps');
  pinWebhookPort(3000);
  return engine.workflowEntrypoint(Buffer.from(bundle.orchestrator).toString());
}

async function open(): Promise<World> {
  if (name === 'freehold') return createWorld({ data });
  if (name === 'memory') return createMemoryWorld(await flowRoute());
  const world = createLocalWorld({ dataDir: join(data, 'local') });
  world.registerHandler('__wkf_workflow_', await flowRoute());
  return world;
}

const world = await open();
setWorld(world);
await world.start?.();
serveWorkloads(throughSdk(start));
