import { BlobStore } from '../blobs/blob-store.ts';
import { collectBlobs } from '../blobs/collect.ts';
import { exchangeBlobs } from '../blobs/exchange.ts';
import { Archive } from '../journal/archive.ts';
import { Compactor } from '../journal/compactor.ts';
import { shredReplacedKeyrings } from '../journal/shredder.ts';
import { Store } from '../journal/store.ts';
import { loadNodeKeys, type NodeKeys } from '../keys/identity.ts';
import { founding, type Membership, readMembership } from '../keys/membership.ts';
import { recoveryKeysOf } from '../keys/recovery.ts';
import { systemClock } from '../node/clock.ts';
import { FreeholdError } from '../node/errors.ts';
import type { Node } from '../node/node.ts';
import type { Tunnels } from '../node/peers.ts';
import { solitude } from '../node/solitude.ts';
import type { Swarm } from '../node/swarm/index.ts';
import { toHex } from '../protocol/bytes.ts';
import { LIVENESS_PROFILES } from '../protocol/liveness.ts';
import type { Policy } from '../protocol/manifest.ts';
import type { Role } from '../protocol/roster.ts';
import { Circle } from './circle.ts';
import type { CircleSettings, HistorySettings } from './config.ts';
import { Contracts } from './custody/contracts.ts';
import { followGenerations } from './generations.ts';
import { type Keeping, keepingOf } from './history/keeping.ts';
import { firstRoster, removedFromCircle, untilEnrolled } from './joining.ts';
import { reportStatus } from './status.ts';
import { Engagements } from './vendors/engagements.ts';
import { Vendors } from './vendors/vendors.ts';

const PARTING_MS = 2000;

/** What every member has, whatever its role. */
export interface Seat {
  keys: NodeKeys;
  /** Its `rotations` grow as rosters bring them, ahead of any other listener's turn. */
  membership: Membership;
  store: Store;
  blobs: BlobStore;
  archive: Archive;
  circle: Circle;
  tunnels: Tunnels;
  vendors: Vendors;
  contracts: Contracts;
  /** False for a node that has neither founded a circle nor joined one, and so can have no peer. */
  isInSwarm: boolean;
  liveness: Policy['liveness'];
  history: HistorySettings;
  keeping: Keeping;
  compactor: Compactor;
}

/**
 * Opens the node's stores and joins its swarm. Resolves once the circle's roster names it. A node that has stored no
 * membership stays alone, with `alone` for one if that is given.
 */
export async function takeSeat(
  node: Node,
  role: Role,
  settings: CircleSettings,
  alone?: Membership,
): Promise<Seat> {
  const stored = await readMembership(node.data.path);
  assertRole(node, role, stored);
  if (settings.history.replica === 'verification' && role !== 'indexer')
    throw new FreeholdError(
      'CONFIG_INVALID',
      `history.replica = "verification" is for indexers. A run could not be resumed from such a${role === 'executor' ? 'n' : ''} ${role}.`,
    );
  const keys = await loadNodeKeys(node.data);
  const { keyPair } = keys;
  const membership =
    stored ?? alone ?? founding(keys, { name: node.name, bootstrap: [], liveness: 'standard' });
  const store = await Store.open(node, keys.storeKey);
  const [blobs, archive] = await Promise.all([BlobStore.open(node), Archive.open(store)]);
  const shredder = shredReplacedKeyrings(store, 'dossiers', archive);
  node.onClose(() => shredder.close());

  const peers = stored ? await joinSwarm(node, keys, stored, settings) : solitude(toHex(keyPair.publicKey));
  // That of the first roster, which only a founder makes.
  const recovery = membership.keyholder && recoveryKeysOf(membership.keyholder).publicKey;
  const circle = await Circle.open(
    { id: membership.circle, keyPair, peers, disk: store, clock: systemClock, log: node.log },
    membership.enrolment ? undefined : firstRoster(keyPair, membership, recovery),
  );
  node.onClose(() => circle.close());
  reportStatus(circle, node.metrics);
  const keepMembers = (): void => peers.keepConnected(circle.membersIn());
  circle.on('change', keepMembers);
  keepMembers();

  if (stored)
    exchangeBlobs(node, blobs, {
      tunnels: peers,
      members: () => peers.connected().filter((peer) => circle.member(peer)),
      isMember: (peer) => circle.member(peer) !== undefined,
    });
  collectBlobs(node, blobs, () => archive.names.all());

  await untilEnrolled(circle, membership.enrolment ?? undefined);
  if (stored) followGenerations(node, circle, membership);
  stopIfRemoved(node, circle);
  const vendors = new Vendors(node, circle, await Engagements.open(circle), settings.network);
  const liveness = LIVENESS_PROFILES[settings.liveness ?? membership.liveness];
  return {
    keys,
    membership,
    store,
    blobs,
    archive,
    circle,
    tunnels: peers,
    vendors,
    contracts: await Contracts.open(circle, vendors),
    isInSwarm: stored !== undefined,
    liveness,
    history: settings.history,
    keeping: keepingOf(settings.history, blobs, circle.clock),
    compactor: new Compactor(store, node),
  };
}

/** Not at once: the others may still need its signature on the roster that leaves it out. */
function stopIfRemoved(node: Node, circle: Circle): void {
  const review = (): void => {
    if (!circle.isFormer) return;
    circle.off('change', review);
    const { code, message } = removedFromCircle();
    node.log.error({ code }, message);
    circle.clock.after(PARTING_MS, () => void node.close());
  };
  circle.on('change', review);
}

function assertRole({ data }: Node, role: Role, stored: Membership | undefined): void {
  if (role === (stored?.role ?? 'executor')) return;
  throw new FreeholdError(
    'USAGE',
    stored
      ? `${data.path} belongs to a circle's ${stored.role}. Run \`freehold ${stored.role}\` on it, or choose another --data.`
      : `${data.path} is in no circle. Ask a member for \`freehold invite ${role}\`, and run \`freehold join\`.`,
  );
}

async function joinSwarm(
  node: Node,
  { keyPair }: NodeKeys,
  membership: Membership,
  { network, swarm }: CircleSettings,
): Promise<Swarm> {
  // A circle of one never loads the swarm's native modules.
  const { openSwarm } = await import('../node/swarm/index.ts');
  const bootstrap = swarm.bootstrap.length > 0 ? swarm.bootstrap : membership.bootstrap;
  return openSwarm(node, { ...swarm, bootstrap, network, keyPair, admissionKey: membership.admission });
}
