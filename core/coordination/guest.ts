// An indexer in an executor's process has no place in the roster. It speaks through the executor's connections.
import { Archive } from '../journal/archive.ts';
import { Compactor } from '../journal/compactor.ts';
import type { OwnRuns } from '../journal/own-runs.ts';
import { shredReplacedKeyrings } from '../journal/shredder.ts';
import { Store } from '../journal/store.ts';
import { loadNodeKeys } from '../keys/identity.ts';
import type { ReaderSecret } from '../keys/key-reader.ts';
import type { Node } from '../node/node.ts';
import type { Peers } from '../node/peers.ts';
import { Circle } from './circle.ts';
import type { Seat } from './seat.ts';

/** What an executor shares with its guest. */
export interface Host extends Pick<Seat, 'circle' | 'vendors' | 'contracts' | 'blobs'> {
  ownRuns: OwnRuns;
  secret: ReaderSecret;
  /** The same for each later generation. */
  rotations: () => Uint8Array[];
}

export type GuestSeat = Pick<
  Seat,
  'keys' | 'store' | 'archive' | 'circle' | 'blobs' | 'vendors' | 'contracts' | 'compactor'
>;

/** Opens stores of its own in the guest's directory. Its circle makes any call, and answers only `consult` and `pruneGuest`. */
export async function sitBeside(node: Node, host: Host): Promise<GuestSeat> {
  const keys = await loadNodeKeys(node.data);
  const store = await Store.open(node, keys.storeKey);
  const archive = await Archive.open(store);
  const shredder = shredReplacedKeyrings(store, 'dossiers', archive);
  node.onClose(() => shredder.close());

  const { id, keyPair, peers: hosts, clock } = host.circle;
  const peers: Peers = {
    self: hosts.self,
    connected: () => hosts.connected(),
    call: (...call) => hosts.call(...call),
    serve: (method, handler) =>
      ['consult', 'pruneGuest'].includes(method) ? hosts.serve(method, handler) : undefined,
    onChange: (listener) => hosts.onChange(listener),
    dropped: (from, reason) => hosts.dropped(from, reason),
  };
  const circle = await Circle.open(
    { id, keyPair, peers, disk: store, clock, log: node.log },
    host.circle.rosters[0],
  );
  node.onClose(() => circle.close());
  await circle.adopt(host.circle.rosters);
  host.circle.on('change', () => void circle.swapRosters(circle.self));
  return {
    keys,
    store,
    archive,
    circle,
    blobs: host.blobs,
    vendors: host.vendors,
    contracts: host.contracts,
    compactor: new Compactor(store, node),
  };
}
