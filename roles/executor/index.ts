import { once } from 'node:events';
import type { Socket } from 'node:net';
import { BlobStore } from '../../core/blobs/blob-store.ts';
import { type Sharing, sharing as sharingSettings } from '../../core/blobs/config.ts';
import { startSeeding } from '../../core/blobs/seeder.ts';
import { SharedBlobs } from '../../core/blobs/shared-blobs.ts';
import { Journals } from '../../core/journal/journals.ts';
import { Store } from '../../core/journal/store.ts';
import { loadIdentity } from '../../core/keys/identity.ts';
import { listen } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import { createApi, deploy, type Deployed, describeDeployment } from './api/server.ts';
import type { ExecutorSettings } from './config.ts';
import { Deployments } from './deployments.ts';
import { Rehearsals } from './gate/rehearsals.ts';
import { Agenda } from './queue/agenda.ts';
import { Alarm } from './queue/alarm.ts';
import { Deliveries } from './queue/deliveries.ts';
import { type AppHost, Hosts } from './queue/hosts.ts';
import { Scheduler } from './queue/scheduler.ts';
import { Workers, type WorkerWiring } from './queue/workers.ts';
import { ensureIndexes } from './reindex.ts';
import { Endings } from './runs/endings.ts';
import { HookTokens } from './runs/hook-tokens.ts';
import { OpenRuns } from './runs/open-runs.ts';
import { Queries } from './runs/queries.ts';
import { Recorder } from './runs/recorder.ts';
import { RunStreams } from './runs/run-streams.ts';
import { openSession, type Session } from './world-service.ts';

export interface StartOptions {
  /** Inside an app: runs no bundles, and does not keep the process alive. */
  embedded?: boolean;
  reindex?: boolean;
  /** By default the executor seeds to nobody. */
  sharing?: Sharing;
}

export interface Executor {
  readonly url: string;
  readonly rehearsals: Rehearsals;
  current(): Deployed | undefined;
  deploy(packed: Uint8Array): Promise<Deployed>;
  /** For a World in this process. */
  connect(appHost: AppHost): Session;
}

/** Starts an executor, which stops when the node closes. */
export async function start(
  node: Node,
  settings: ExecutorSettings,
  { embedded = false, reindex = false, sharing = sharingSettings.parse({}) }: StartOptions = {},
): Promise<Executor> {
  const { log } = node;
  const identity = await loadIdentity(node.data);
  const store = await Store.open(node, identity.storeKey);
  const blobs = await BlobStore.open(node);
  const deployments = await Deployments.open(store, blobs);
  const journals = new Journals(store, blobs);
  node.onClose(() => journals.close());
  const runs = new OpenRuns(node, store, journals);
  node.onClose(() => runs.close());
  const tokens = new HookTokens(store.tables, runs, identity.hookKey);
  const endings = new Endings(journals, runs, tokens);
  const agenda = new Agenda(store.tables);
  await ensureIndexes({ log, store, journals, runs, tokens, endings, agenda }, { rebuild: reindex });
  await agenda.recover();

  // Workers call back into the parts that deliver to them, and must know the port that is bound last.
  let wire: (wiring: WorkerWiring) => void = () => undefined;
  const workers = embedded
    ? undefined
    : new Workers(node, deployments, new Promise((resolve) => (wire = resolve)));
  const hosts = new Hosts(workers);
  const rehearsals = new Rehearsals({ hosts });
  const deliveries = new Deliveries(node, hosts, settings.concurrency);
  const scheduler = new Scheduler({
    node,
    runs,
    agenda,
    hosts,
    deliveries,
    endings,
    maxBacklog: settings.max_backlog,
  });
  const limits = { defaultVm: settings.vm, maxEvents: settings.max_events_per_run };
  const recorder = new Recorder({ node, identity, runs, tokens, endings, scheduler, deployments, ...limits });
  const queries = new Queries({ log, journals, runs, tokens, endings });
  const streams = new RunStreams(node, runs);
  const parts = {
    node,
    store,
    blobs,
    runs,
    recorder,
    queries,
    streams,
    scheduler,
    deliveries,
    deployments,
    hosts,
    rehearsals,
  };

  const shared = await SharedBlobs.open(node);
  const seedsAt = await startSeeding(node, shared, sharing);
  const server = await createApi(parts, workers, { shared, seedsAt });
  node.onClose(() => server.close());
  if (embedded) server.server.unref().on('connection', (socket: Socket) => socket.unref());
  const url = await listen(server, node, settings.host, settings.port);
  wire({ handler: openSession(parts).handler, webhookPort: Number(new URL(url).port) });

  const alarm = new Alarm({ node, agenda, runs, hosts, scheduler });
  node.onClose(async () => {
    scheduler.close();
    await alarm.close();
    // Steps under way get this long to record their outcome. The rest run again after the restart.
    const patience = AbortSignal.timeout(settings.drain_seconds * 1000);
    if (deliveries.size > 0) await once(deliveries, 'idle', { signal: patience }).catch(() => undefined);
    await workers?.close();
  });

  log.info({ url, data: node.data.path }, 'The executor is ready.');
  return {
    url,
    rehearsals,
    current: () => deployments.current && describeDeployment(deployments.current),
    deploy: (packed) => deploy(parts, workers, packed),
    connect: (appHost) => openSession(parts, appHost),
  };
}
