import websocket from '@fastify/websocket';
import { workflowDisplayName } from '@workflow/utils/parse-name';
import type { FastifyInstance } from 'fastify';
import { MAX_BUNDLE_BYTES } from '../../../core/engine/bundle.ts';
import { WORLD_PATH } from '../../../core/engine/world/calls.ts';
import { addBackupRoute } from '../../../core/journal/backup/snapshot.ts';
import type { Store } from '../../../core/journal/store.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { authorize, createServer } from '../../../core/node/http.ts';
import type { Network } from '../../../core/node/network.ts';
import { MAX_FRAME_BYTES, rpcOverSocket } from '../../../core/node/rpc-socket.ts';
import { NO_BYTES, toHex } from '../../../core/protocol/bytes.ts';
import { addCustodyRoutes, type CustodyParts } from '../custody/routes.ts';
import type { Deployment } from '../deployments.ts';
import type { Workers } from '../queue/workers.ts';
import { openSession } from '../world-service.ts';
import { addBlobRoutes, type BlobParts } from './blob-routes.ts';
import { addCircleRoutes } from './circle-routes.ts';
import { addGrantRoutes } from './grant-routes.ts';
import { addRunRoutes, type ApiParts } from './run-routes.ts';
import { addWakeRoutes, type WakeRouteParts } from './wake-routes.ts';
import { addWebhookRoute } from './webhook-route.ts';

/** Finds an app whose machine vanished. It never interrupts one that is merely busy with a long step. */
const KEEP_ALIVE_MS = 10_000;

export interface Deployed {
  deploymentId: string;
  workflows: string[];
}

export function describeDeployment({ infohash, workflows }: Deployment): Deployed {
  return { deploymentId: toHex(infohash), workflows: workflows.map(workflowDisplayName).sort() };
}

export async function deploy(
  { node, deployments, releases }: ApiParts,
  workers: Workers | undefined,
  packed: Uint8Array,
): Promise<Deployed> {
  if (!workers) {
    throw new FreeholdError(
      'REQUEST_INVALID',
      "This executor is embedded in an app, and runs only that app's workflows.",
    );
  }
  node.health.assertRoom();
  const staged = await deployments.stage(packed, (id, bundle) => workers.tryOut(id, bundle));
  await releases.publish(staged);
  await deployments.adopt(staged);
  const deployed = describeDeployment(staged);
  node.log.info(deployed, 'A bundle was deployed.');
  return deployed;
}

/** Everything under /v1 needs the node's token, or the circle's. */
export async function createApi(
  parts: ApiParts & WakeRouteParts & Omit<CustodyParts, 'shared' | 'network'> & { store: Store },
  workers: Workers | undefined,
  {
    apiToken,
    drainMs,
    network,
    ...blobs
  }: BlobParts & { apiToken: string; drainMs: number; network: Network },
): Promise<FastifyInstance> {
  const { node } = parts;
  const server = createServer(node);
  await server.register(websocket, {
    options: { maxPayload: MAX_FRAME_BYTES },
    preClose(done): void {
      for (const client of server.websocketServer.clients) client.terminate();
      server.websocketServer.close(() => done());
    },
  });
  if (workers) addWebhookRoute(server, parts, workers);

  await server.register((api, _options, done) => {
    api.addHook('onRequest', (request, _reply, next) => {
      authorize(request, [node.apiToken, apiToken]);
      next();
    });
    addRunRoutes(api, parts);
    addCircleRoutes(api, parts, drainMs);
    addGrantRoutes(api, parts.grants);
    addWakeRoutes(api, parts);
    addCustodyRoutes(api, { ...parts, shared: blobs.shared, network });
    addBackupRoute(api, parts.store);
    void api.register((scope) => Promise.resolve(addBlobRoutes(scope, blobs)));
    api.get('/v1/deployments/current', async () => {
      const current = await parts.releases.current();
      return current ? describeDeployment(current) : null;
    });
    api.post('/v1/deployments', { bodyLimit: MAX_BUNDLE_BYTES }, async ({ body }, reply) => {
      return reply.code(201).send(await deploy(parts, workers, body instanceof Uint8Array ? body : NO_BYTES));
    });
    api.get(WORLD_PATH, { websocket: true }, (socket, request) => {
      request.socket.setKeepAlive(true, KEEP_ALIVE_MS);
      const session = openSession(parts, (delivery) => peer.call('deliver', delivery));
      const lost = (): FreeholdError => new FreeholdError('HOST_UNREACHABLE', 'The app has disconnected.');
      const peer = rpcOverSocket(socket, session.handler, { lost, pausesReading: true });
      socket.on('close', () => session.close());
    });
    done();
  });
  return server;
}
