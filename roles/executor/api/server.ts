import websocket from '@fastify/websocket';
import { stepDisplayName, workflowDisplayName } from '@workflow/utils/parse-name';
import type { FastifyInstance } from 'fastify';
import { addMemberRoutes } from '../../../core/coordination/member-routes.ts';
import { quorumProblem } from '../../../core/coordination/status.ts';
import { describeEscapes, MAX_BUNDLE_BYTES } from '../../../core/engine/bundle.ts';
import { WORLD_PATH } from '../../../core/engine/world/calls.ts';
import { addBackupRoute } from '../../../core/journal/backup/snapshot.ts';
import type { Store } from '../../../core/journal/store.ts';
import { toBase64 } from '../../../core/node/base64.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { authorize, createServer } from '../../../core/node/http.ts';
import type { Network } from '../../../core/node/network.ts';
import { MAX_FRAME_BYTES, rpcOverSocket } from '../../../core/node/rpc-socket.ts';
import { NO_BYTES, toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { PUBLICATION_CLAIM, signedClaim } from '../../../core/protocol/publication-claim.ts';
import type { Keeper } from '../checkpoints/index.ts';
import { addCustodyRoutes, type CustodyParts } from '../custody/routes.ts';
import type { Deployment } from '../deployments.ts';
import type { Publishers } from '../publishers.ts';
import type { Workers } from '../queue/workers.ts';
import { assertDeterministic, executingParties, type TermsParts } from '../runs/terms.ts';
import { openSession } from '../world-service.ts';
import { addRespondentRoutes, addTermsRoutes } from './assent-routes.ts';
import { addBlobRoutes, type BlobParts } from './blob-routes.ts';
import { addCircleRoutes } from './circle-routes.ts';
import { addGrantRoutes } from './grant-routes.ts';
import { addRunRoutes, type ApiParts } from './run-routes.ts';
import { addSubjectRoutes } from './subject-routes.ts';
import { addWakeRoutes, type WakeRouteParts } from './wake-routes.ts';
import { addWebhookRoute } from './webhook-route.ts';

/** Finds an app whose machine vanished. It never interrupts one that is merely busy with a long step. */
const KEEP_ALIVE_MS = 10_000;

export interface Deployed {
  deploymentId: string;
  workflows: string[];
  /** The steps that name an owner. */
  steps: { name: string; owner: string }[];
  /** Where its workflow code leaves the determinism profile, a sentence for each. */
  warnings: string[];
}

export function describeDeployment({ infohash, workflows, stepOwners, escapes }: Deployment): Deployed {
  return {
    deploymentId: toHex(infohash),
    workflows: workflows.map(workflowDisplayName).sort(),
    steps: stepOwners.map(({ step, party }) => ({ name: stepDisplayName(step), owner: party })),
    warnings: describeEscapes(escapes),
  };
}

export async function deploy(
  { node, circle, deployments, releases, publishers }: ApiParts & { publishers: Publishers },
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
  const staged = await deployments.stage(packed, publishers, (id, bundle) => {
    if (executingParties(circle.roster).length > 1) assertDeterministic(bundle);
    return workers.tryOut(id, bundle);
  });
  await releases.publish(staged);
  await deployments.adopt(staged);
  const deployed = describeDeployment(staged);
  const { deploymentId, workflows, warnings } = deployed;
  node.log.info({ deploymentId, workflows }, 'A bundle was deployed.');
  for (const warning of warnings) node.log.warn({ code: 'NOT_DETERMINISTIC' }, warning);
  return deployed;
}

/** Everything under /v1 but a respondent's routes needs the node's token, or its party's. */
export async function createApi(
  parts: ApiParts &
    WakeRouteParts &
    Omit<CustodyParts, 'shared' | 'network'> &
    TermsParts & { store: Store; publishers: Publishers },
  workers: Workers | undefined,
  {
    partyToken,
    keeper,
    drainMs,
    network,
    ...blobs
  }: BlobParts & { partyToken: string | undefined; keeper: Keeper; drainMs: number; network: Network },
): Promise<FastifyInstance> {
  const { node } = parts;
  const server = createServer(node, () => quorumProblem(parts.circle));
  await server.register(websocket, {
    options: { maxPayload: MAX_FRAME_BYTES },
    preClose(done): void {
      for (const client of server.websocketServer.clients) client.terminate();
      server.websocketServer.close(() => done());
    },
  });
  if (workers) addWebhookRoute(server, parts, workers);
  addRespondentRoutes(server, parts);

  await server.register((api, _options, done) => {
    api.addHook('onRequest', (request, _reply, next) => {
      authorize(request, [node.apiToken, partyToken ?? node.apiToken]);
      next();
    });
    addRunRoutes(api, parts);
    addCircleRoutes(api, parts, drainMs);
    keeper.addRoutes(api);
    addMemberRoutes(api, parts.circle);
    addTermsRoutes(api, parts);
    addSubjectRoutes(api, parts);
    addGrantRoutes(api, parts.grants);
    addWakeRoutes(api, parts);
    addCustodyRoutes(api, { ...parts, shared: blobs.shared, network });
    addBackupRoute(api, parts.store);
    void api.register((scope) => Promise.resolve(addBlobRoutes(scope, blobs)));
    api.get('/v1/deployments/current', async () => {
      const current = await parts.releases.current();
      return current ? describeDeployment(current) : null;
    });
    api.get('/v1/deployments/current/claim', async () => {
      const current = await parts.releases.current();
      if (!current) throw new FreeholdError('DEPLOYMENT_NOT_FOUND', 'No bundle has been deployed.');
      const { rosters, keyPair } = parts.circle;
      const claim = { ...current, publisher: current.publication.by };
      const by = { signer: keyPair.publicKey, signature: PUBLICATION_CLAIM.sign(claim, keyPair) };
      return { claim: toBase64(encode(signedClaim, { rosters, claim, by })) };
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
