import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { sharing as sharingSettings } from '../../core/blobs/config.ts';
import { startSeeding } from '../../core/blobs/seeder.ts';
import { SharedBlobs } from '../../core/blobs/shared-blobs.ts';
import type { Host } from '../../core/coordination/guest.ts';
import { readerSecretOf } from '../../core/keys/keyholder.ts';
import { listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { attendToActs } from './acts/index.ts';
import { createApi, deploy, type Deployed, describeDeployment } from './api/server.ts';
import { keepHistory } from './checkpoints/index.ts';
import { serveOverruns } from './circle/overruns.ts';
import { rekeyAfterRemovals } from './circle/rekeying.ts';
import { voteWhileAlone } from './circle/sole-vote.ts';
import { passOnStrandedRuns } from './circle/stranded.ts';
import type { ExecutorConfig } from './config.ts';
import type { Rehearsals } from './gate/rehearsals.ts';
import { assemble, type Parts } from './parts.ts';
import { Alarm } from './queue/alarm.ts';
import type { AppHost } from './queue/hosts.ts';
import type { WorkerWiring } from './queue/workers.ts';
import { ensureIndexes } from './reindex.ts';
import { prepareWaking } from './wake/index.ts';
import { openSession, type Session } from './world-service.ts';

/** How long a stopping executor goes on handing runs off, once its steps have had their time. */
const HANDOFF_PATIENCE_MS = 20_000;

export interface StartOptions {
  /** Inside an app: runs no bundles, seeds to nobody, and by itself does not keep the process alive. */
  embedded?: boolean;
  reindex?: boolean;
}

export interface Executor {
  readonly url: string;
  readonly rehearsals: Rehearsals;
  current(): Deployed | undefined;
  deploy(packed: Uint8Array): Promise<Deployed>;
  /** For a World in this process. */
  connect(appHost: AppHost): Session;
  /** For an indexer in this process, which it consults from then on. */
  host(): Host;
}

/** Starts an executor, which stops when the node closes. */
export async function start(
  node: Node,
  config: ExecutorConfig,
  { embedded = false, reindex = false }: StartOptions = {},
): Promise<Executor> {
  const settings = config.executor;
  const drainMs = settings.drain_seconds * 1000;
  // Workers call back into the parts that deliver to them, and must know the port that is bound last.
  let wire: (wiring: WorkerWiring) => void = () => undefined;
  const parts = await assemble(
    node,
    config,
    embedded ? undefined : new Promise((resolve) => (wire = resolve)),
  );
  const { standby, workers, deployments, deliveries, scheduler } = parts;
  const waking = await prepareWaking(parts, { rebuild: reindex });
  const keeper = keepHistory(parts);
  await ensureIndexes(parts, { rebuild: reindex });
  await parts.agenda.recover();

  const shared = await SharedBlobs.open(node);
  const seedsAt = await startSeeding(node, shared, embedded ? sharingSettings.parse({}) : config);
  const server = await createApi(parts, workers, {
    shared,
    seedsAt,
    partyToken: settings.party_token ? toHex(parts.party.apiToken) : undefined,
    keeper,
    drainMs,
    network: config.network,
  });
  node.onClose(() => server.close());
  if (embedded) server.server.unref().on('connection', (socket: Socket) => socket.unref());
  const url = await listen(server, node, settings.host, settings.port);
  wire({ handler: openSession(parts).handler, webhookPort: Number(new URL(url).port) });

  const alarm = new Alarm(parts);
  node.onClose(async () => {
    scheduler.close();
    standby.takeovers.pause();
    // Steps under way get this long to record their outcome. The rest run again, here or at a standby.
    const patience = AbortSignal.timeout(drainMs);
    await parts.handoffs.drain(performance.now() + drainMs, HANDOFF_PATIENCE_MS);
    if (deliveries.size > 0) await once(deliveries, 'idle', { signal: patience }).catch(() => undefined);
    while (parts.errands.size > 0 && !patience.aborted) await delay(20);
    await waking.close();
    standby.close();
    await alarm.close();
    await workers?.close();
  });

  await standby.start();
  await voteWhileAlone(parts);
  waking.start();
  attendToActs(parts);
  keeper.start();
  if (parts.isInSwarm) await takePart(parts, drainMs);

  node.log.info({ url, data: node.data.path }, 'The executor is ready.');
  return {
    url,
    rehearsals: parts.rehearsals,
    current: () => deployments.current && describeDeployment(deployments.current),
    deploy: (packed) => deploy(parts, workers, packed),
    connect: (appHost) => openSession(parts, appHost),
    host() {
      const { circle, vendors, contracts, blobs, journals, keyholder, inquiries } = parts;
      inquiries.hasGuest = true;
      const rotations = (): Uint8Array[] =>
        parts.membership.rotations.map((each) => readerSecretOf(each).secret);
      return {
        circle,
        vendors,
        contracts,
        blobs,
        ownRuns: journals.own,
        secret: keyholder.readerSecret,
        rotations,
      };
    },
  };
}

/** Begins what only a node with peers has to do. */
async function takePart(parts: Parts, drainMs: number): Promise<void> {
  parts.links.listen();
  serveOverruns(parts);
  parts.releases.start(parts.standby.follower);
  await parts.directory.start();
  parts.tenures.start();
  parts.docket.follow();
  rekeyAfterRemovals(parts, drainMs);
  passOnStrandedRuns({ ...parts, graceMs: parts.liveness.graceMs });
}
