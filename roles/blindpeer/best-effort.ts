// The stock blind peer, for stock `blind-peering` clients. It evicts and follows truncations, so it has a store of its
// own and never sees contracted data. This is the one place that reaches into it.
import { join } from 'node:path';
import BlindPeer, { type Connection } from 'blind-peer';
import Hyperswarm from 'hyperswarm';
import type { NodeKeys } from '../../core/keys/identity.ts';
import { messageOf } from '../../core/node/errors.ts';
import { sampledGauge } from '../../core/node/gauge.ts';
import type { Node } from '../../core/node/node.ts';
import { openMemberDht } from '../../core/node/swarm/dht.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import { type BlindpeerConfig, MEGABYTE } from './config.ts';

const MAX_CONNECTIONS = 256;
/** An open core takes about 40 kB. A client that is over either limit loses its connection, and may come back. */
const MAX_CORES_PER_CONNECTION = 4096;
const MAX_OPEN_CORES = 16_384;

/** Left to itself it opens another session whenever a core is added again, and keeps it until the client leaves. */
class Thrifty extends BlindPeer {
  openCores = 0;
  readonly #active = new WeakMap<Connection, Set<string>>();

  protected override async _activateCore(connection: Connection, record: { key: Uint8Array }): Promise<void> {
    const active = this.#activeOn(connection);
    const name = toHex(record.key);
    if (connection.destroying || active.has(name)) return;
    if (active.size >= MAX_CORES_PER_CONNECTION || this.openCores >= MAX_OPEN_CORES)
      return connection.destroy();
    active.add(name);
    this.openCores++;
    await super._activateCore(connection, record);
  }

  #activeOn(connection: Connection): Set<string> {
    const known = this.#active.get(connection);
    const active = known ?? new Set();
    this.#active.set(connection, active);
    if (!known) connection.on('close', () => (this.openCores -= active.size));
    return active;
  }
}

export interface BestEffort {
  /** What a client names it by. */
  key: string;
  peer: BlindPeer;
}

export async function startBestEffort(
  node: Node,
  keys: NodeKeys,
  config: BlindpeerConfig,
): Promise<BestEffort> {
  const { network, swarm: place, blindpeer } = config;
  const keyPair = keyPairFromSeed(keys.derive('best effort'));
  const dht = await openMemberDht({ ...place, network }, place.bootstrap, 0);
  const swarm = new Hyperswarm({ dht, keyPair, maxPeers: MAX_CONNECTIONS });
  swarm.on('connection', (connection) => connection.on('error', () => undefined));
  const peer = new Thrifty(join(node.data.path, 'best-effort'), {
    swarm,
    maxBytes: blindpeer.best_effort_mb * MEGABYTE,
  });
  node.onClose(async () => {
    await swarm.destroy();
    await peer.close();
  });
  await peer.ready();
  // Contracts must not wait for a DHT that does not answer.
  peer
    .listen()
    .catch(
      (error: unknown) =>
        node.closing.aborted || node.log.warn(`The best-effort tier is not listening: ${messageOf(error)}`),
    );
  const help = 'Bytes that are held for clients with no contract.';
  sampledGauge(node.metrics, 'freehold_best_effort_bytes', help, () => peer.digest.bytesAllocated);
  return { key: toHex(keyPair.publicKey), peer };
}
