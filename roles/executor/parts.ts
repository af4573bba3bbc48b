// Makes an executor's parts and connects them. None begins to work until index.ts starts it.
import { custodiansOf } from '../../core/coordination/custody/replicas.ts';
import { keepRotating } from '../../core/coordination/generations.ts';
import { type Seat, takeSeat } from '../../core/coordination/seat.ts';
import { Standby } from '../../core/coordination/standby.ts';
import { holdSubjects, type Subjects } from '../../core/coordination/subjects.ts';
import { Journals } from '../../core/journal/journals.ts';
import { Keyholder } from '../../core/keys/keyholder.ts';
import type { Membership } from '../../core/keys/membership.ts';
import { Party } from '../../core/keys/party.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import { Diary } from './acts/diary.ts';
import { Docket } from './acts/docket.ts';
import { Errands } from './acts/errands.ts';
import type { ApiParts } from './api/run-routes.ts';
import { Joins } from './children/joins.ts';
import { Spawner } from './children/spawner.ts';
import { Handoffs } from './circle/handoffs.ts';
import { Heir } from './circle/heir.ts';
import { HookDirectory } from './circle/hook-directory.ts';
import { Links } from './circle/links.ts';
import { generationInUse } from './circle/rekeying.ts';
import { Releases } from './circle/releases.ts';
import { Router } from './circle/router.ts';
import { Tenures } from './circle/tenures.ts';
import { beginTerm } from './circle/term.ts';
import type { ExecutorConfig } from './config.ts';
import { Deployments } from './deployments.ts';
import { Rehearsals } from './gate/rehearsals.ts';
import { Grants } from './gateways/grants.ts';
import { MirrorService } from './mirror/index.ts';
import { PersonalData } from './personal-data.ts';
import { Publishers } from './publishers.ts';
import { Agenda } from './queue/agenda.ts';
import { Deliveries } from './queue/deliveries.ts';
import { Hosts } from './queue/hosts.ts';
import { Scheduler } from './queue/scheduler.ts';
import { Workers, type WorkerWiring } from './queue/workers.ts';
import type { ReindexParts } from './reindex.ts';
import { Endings } from './runs/endings.ts';
import { HookTokens } from './runs/hook-tokens.ts';
import { Inquiries } from './runs/inquiries.ts';
import { Listings } from './runs/listings.ts';
import { OpenRuns } from './runs/open-runs.ts';
import { Queries } from './runs/queries.ts';
import { Recorder } from './runs/recorder.ts';
import { routeRunCalls, type RunCalls } from './runs/run-calls.ts';
import { RunStreams } from './runs/run-streams.ts';
import type { TermsParts } from './runs/terms.ts';
import type { WakeParts } from './wake/index.ts';

export interface Parts
  extends
    ApiParts,
    ReindexParts,
    WakeParts,
    Pick<Seat, 'isInSwarm' | 'contracts' | 'membership' | 'history' | 'compactor'> {
  heir: Heir;
  party: Party;
  publishers: Publishers;
  custodians: TermsParts['custodians'];
  settings: ExecutorConfig['executor'];
  subjects: Subjects;
  diary: Diary;
  workers: Workers | undefined;
  scheduler: Scheduler;
  links: Links;
  handoffs: Handoffs;
  tenures: Tenures;
}

/** Without `wiring` the executor has no workers. */
export async function assemble(
  node: Node,
  config: ExecutorConfig,
  wiring: Promise<WorkerWiring> | undefined,
  alone?: Membership,
): Promise<Parts> {
  const settings = config.executor;
  const seat = await takeSeat(node, 'executor', config, alone);
  const { store, blobs, circle } = seat;
  const { keyholder, party } = secretsOf(seat);
  const publishers = new Publishers(circle, party, settings.publishers);
  const custodians = custodiansOf(seat.contracts, seat.vendors);
  const base = {
    ...seat,
    node,
    log: node.log,
    keyholder,
    party,
    publishers,
    custodians,
    settings,
    term: await beginTerm(seat),
  };

  // Where code runs.
  const deployments = await Deployments.open(store, blobs);
  const workers = wiring && new Workers(node, deployments, publishers, wiring);
  const hosts = new Hosts(workers);
  const deliveries = new Deliveries(node, hosts, settings.concurrency);
  const releases = new Releases({ circle, deployments, hosts, party, publishers });
  const code = {
    ...base,
    deployments,
    workers,
    hosts,
    deliveries,
    releases,
    rehearsals: new Rehearsals({ hosts }),
  };

  // Custody of the journals.
  const heir = new Heir({ ...code, journals: () => journals, vm: settings.vm });
  const standby: Standby = new Standby({
    ...base,
    heir,
    isReady: () => !node.health.problem,
    readiness: { watchesUnasked: settings.lookout, hasFreeSlot: () => deliveries.hasSlot },
    onOwnRun: (theirs) => tenures.compare(theirs),
    onRelease: (release, from) => releases.take(release, from),
    released: () => [releases.latest],
    generation: () => generationInUse({ keyholder, runs }),
  });
  const journals: Journals = new Journals({
    ...base,
    custodian: standby,
    keyPair: circle.keyPair,
    contract: settings.contract,
  });
  node.onClose(() => journals.close());

  // The runs that are led here.
  const runs: OpenRuns = new OpenRuns(node, store, journals);
  node.onClose(() => runs.close());
  const tokens = new HookTokens(store.tables, runs, keyholder.hookKey);
  const endings = new Endings(journals, runs, tokens);
  const agenda = new Agenda(store.tables);
  const diary = new Diary(circle);
  const joins: Joins = new Joins({ ...base, standby, runs, endings, calls: () => calls });
  const led = { ...code, heir, standby, journals, runs, tokens, endings, agenda, diary, joins };
  const scheduler = new Scheduler({ ...led, maxBacklog: settings.max_backlog });
  const tenures: Tenures = new Tenures({ ...led, scheduler });
  const handoffs = new Handoffs(led);

  // Calls, for the runs of the whole circle.
  const links = new Links(circle, seat.tunnels);
  const router = new Router({ ...led, links });
  const routing = { ...led, scheduler, tenures, handoffs, links, router, queries: new Queries(led) };
  const directory = new HookDirectory(routing);
  const recorder = new Recorder({ ...routing, directory, maxEvents: settings.max_events_per_run });
  const streams = new RunStreams(node, runs);
  const calls: RunCalls = routeRunCalls({ ...routing, recorder, streams });
  const mirror = new MirrorService({ ...routing, directory, streams });
  const spawner = new Spawner({ ...routing, calls });
  const listings = new Listings({ ...routing, calls, follower: standby.follower });
  const inquiries = new Inquiries({ ...routing, calls, listings });
  const grants = new Grants(circle, seat.vendors, config.network);

  // Other parties, and data subjects.
  const docket = await Docket.open(circle, diary, party.name);
  const errands = new Errands({ ...routing, calls, docket, concurrency: settings.concurrency });
  const subjects = await holdSubjects(seat);
  const personal = new PersonalData({ circle, keyholder, subjects });
  return {
    ...routing,
    directory,
    calls,
    spawner,
    mirror,
    listings,
    inquiries,
    grants,
    docket,
    errands,
    subjects,
    personal,
  };
}

function secretsOf({ membership, circle }: Seat): { keyholder: Keyholder; party: Party } {
  if (membership.keyholder && membership.partySecret) {
    const keyholder = new Keyholder(membership.keyholder);
    keepRotating(keyholder, circle, () => membership.rotations);
    return { keyholder, party: new Party(membership.party, membership.partySecret) };
  }
  throw new FreeholdError(
    'KEY_UNAVAILABLE',
    "This node's invite did not carry the circle's keys. Join again.",
  );
}
