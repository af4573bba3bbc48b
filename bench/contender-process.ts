// One World in a process of its own, which times the workloads that it is sent.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { World } from '@workflow/world';
import { createWorld as createLocalWorld } from '@workflow/world-local';
import { unpackBundle } from '../core/engine/bundle.ts';
import { pinWebhookPort } from '../core/engine/sdk-settings.ts';
import { createWorld } from '../sdk/world/index.ts';
import { timeWorkload, type Workload } from './workload.ts';

const [name, data = '', bundleFile = ''] = process.argv.slice(2);

/** At its fastest: the same bundle, in this process, with no HTTP hop. */
async function localWorld(): Promise<World> {
  const bundle = unpackBundle(await readFile(bundleFile));
  const load = async (part: 'engine' | 'steps'): Promise<unknown> => {
    await writeFile(`${data}-${part}.mjs`, bundle[part]);
    return import(pathToFileURL(`${data}-${part}.mjs`).href);
  };
  const engine = (await load('engine')) as {
    workflowEntrypoint(code: string): (request: Request) => Promise<Response>;
  };
  await load('steps');
  pinWebhookPort(3000);
  const world = createLocalWorld({ dataDir: join(data, 'local') });
  world.registerHandler(
    '__wkf_workflow_',
    engine.workflowEntrypoint(Buffer.from(bundle.orchestrator).toString()),
  );
  return world;
}

const world = name === 'local' ? await localWorld() : createWorld({ data });
await world.start?.();
process.on(
  'message',
  (workload: Workload) => void timeWorkload(world, workload).then((timing) => process.send?.(timing)),
);
process.on('disconnect', () => process.exit());
process.send?.('ready');
