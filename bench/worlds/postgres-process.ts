// The chain as an app on the Postgres World, built by the release of the SDK that this World is published for.
import { execFileSync } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { copyFile, mkdir, symlink } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import { importPeer, PEER_MODULES } from './peers.ts';
import { serveWorkloads, type Start, throughSdk } from './workload.ts';

type Builder = new (config: object) => { build(): Promise<void> };
interface World {
  start(): Promise<void>;
  events: { create(runId: string, event: { eventType: string }, ...rest: unknown[]): Promise<unknown> };
}

const [app = '', url = ''] = process.argv.slice(2);
process.env.WORKFLOW_POSTGRES_URL = url;

await mkdir(app);
await copyFile(join(import.meta.dirname, '../app/chain.ts'), join(app, 'chain.ts'));
await symlink(PEER_MODULES, join(app, 'node_modules'));
execFileSync(process.execPath, [join(PEER_MODULES, '@workflow/world-postgres/bin/setup.js')], { cwd: app });
const { StandaloneBuilder } = await importPeer<{ StandaloneBuilder: Builder }>('@workflow/builders');
await new StandaloneBuilder({
  buildTarget: 'standalone',
  workingDir: app,
  projectRoot: app,
  stepsBundlePath: 'built/steps.mjs',
  workflowsBundlePath: 'built/flow.mjs',
  webhookBundlePath: 'built/webhook.mjs',
  suppressCreateWorkflowsBundleLogs: true,
}).build();

const { createWorld } = await importPeer<{ createWorld(): World }>('@workflow/world-postgres');
const { setWorld } = await importPeer<{ setWorld(world: World): void }>('workflow/runtime');
const { start } = await importPeer<{ start: Start }>('workflow/api');
const world = createWorld();
setWorld(world);
const { POST } = (await import(pathToFileURL(join(app, 'built/flow.mjs')).href)) as {
  POST(request: Request): Promise<Response>;
};

// This World delivers over HTTP, and in no other way.
const server = createServer(async (request, response) => {
  const init = { method: 'POST', headers: request.headers as Record<string, string> };
  const answer = await POST(
    new Request(`http://app${request.url}`, { ...init, body: await buffer(request) }),
  );
  response.writeHead(answer.status).end(await answer.text());
});
await once(server.listen(0, '127.0.0.1'), 'listening');
const { port } = server.address() as AddressInfo;
Object.assign(process.env, { PORT: port, WORKFLOW_LOCAL_BASE_URL: `http://127.0.0.1:${port}` });
await world.start();

// Its `returnValue` asks once a second. So as not to time that, each result is fetched the moment that it is stored.
const endings = new EventEmitter().setMaxListeners(0);
const { create } = world.events;
world.events.create = async (runId, event, ...rest) => {
  const created = await create(runId, event, ...rest);
  if (/^run_(completed|failed)$/.test(event.eventType)) endings.emit(runId);
  return created;
};
serveWorkloads(
  throughSdk(async (...args) => {
    const run = await start(...args);
    await once(endings, run.runId);
    return run;
  }),
);
