// A circle's peers over HyperDHT: found by topic, admitted by key, and joined by one connection a pair.
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import type { SecretStream } from 'hyperdht';
import { toHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import { messageOf } from '../errors.ts';
import type { HostPort, RelayAddress } from '../network.ts';
import type { Node } from '../node.ts';
import { MAX_PEER_MESSAGE_BYTES, type PeerId, type Peers, type Tunnels } from '../peers.ts';
import { AddressBook } from './address-book.ts';
import { topicOf } from './admission.ts';
import { tooLarge, unreachable } from './calls.ts';
import { type DhtPlace, openMemberDht } from './dht.ts';
import { Dialler } from './dialler.ts';
import { keepDiscovering } from './discovery.ts';
import { Links } from './links.ts';
import { Lobby } from './lobby.ts';
import { SwarmMetrics } from './metrics.ts';
import { Relays } from './relays.ts';
import { Services } from './services.ts';

export { type Bootstrap, type BootstrapOptions, startBootstrap } from './bootstrap.ts';

const DEFAULT_SILENCE_MS = 5000;
const MAX_LINKS = 512;

export interface SwarmOptions extends DhtPlace {
  keyPair: KeyPair;
  admissionKey: Uint8Array;
  /** If empty: no DHT on a private network, and the public DHT on a public one. */
  bootstrap: HostPort[];
  relays?: RelayAddress[];
  /** A peer that sends nothing for this long has gone, and a connection has this long to be admitted. */
  silenceMs?: number;
}

export interface Swarm extends Peers, Tunnels {
  /** The UDP port that is bound. */
  readonly port: number;
  /** Names the peers to redial for as long as they are away, in place of those named before. */
  keepConnected(peers: PeerId[]): void;
}

/** Resolves once the port is bound, whether or not anyone answers. It closes with the node. */
export async function openSwarm(node: Node, options: SwarmOptions): Promise<Swarm> {
  const { keyPair, admissionKey, network, silenceMs = DEFAULT_SILENCE_MS } = options;
  const { log } = node;
  const self = toHex(keyPair.publicKey);
  const topic = topicOf(admissionKey);
  const book = await AddressBook.open(join(node.data.path, `peers-${toHex(topic).slice(0, 16)}`), log);
  const dht = await openMemberDht(options, options.bootstrap, book.ownPort);
  const { port } = dht.localAddress();
  book.ownPort = port;

  const metrics = new SwarmMetrics(node.metrics);
  function dropped(from: PeerId, reason: string): void {
    metrics.countDropped(reason);
    log.debug({ peer: from, reason }, 'Dropped a message.');
  }
  const services = new Services(self, log, dropped);
  const links = new Links({ self, services, metrics, log, silenceMs, dropped, max: MAX_LINKS });
  const lobby = new Lobby({
    self,
    admissionKey,
    deadlineMs: silenceMs,
    dropped,
    isLinked: (peer, incarnation, socket) =>
      links.has(peer, incarnation) && (relays.carry(socket) || !isRelayed(peer)),
    admit(peer, incarnation, wire): void {
      const { remoteHost, remotePort } = wire.socket.rawStream;
      if (!relays.carry(wire.socket)) book.remember(peer, { host: remoteHost, port: remotePort });
      links.add(peer, incarnation, wire);
    },
  });
  const isConnected = (peer: PeerId): boolean => links.to(peer) !== undefined;
  const isRelayed = (peer: PeerId): boolean => relays.carry(links.to(peer)?.socket);
  const enter = (socket: SecretStream): Promise<void> => lobby.enter(socket);
  const relays: Relays = new Relays({
    dht,
    keyPair,
    admissionKey,
    network,
    log,
    isConnected,
    enter,
    addresses: options.relays ?? [],
  });
  const dialler = new Dialler({
    dht,
    keyPair,
    self,
    network,
    book,
    isConnected,
    isRelayed,
    enter,
    onAttempt: (peer) => relays.want(peer),
  });
  let relayed = 0;
  links.onChange((peer) => {
    dialler.onChange(peer);
    const before = relayed;
    relayed = links.peers.filter(isRelayed).length;
    metrics.relayed.inc(relayed - before);
  });

  const stopping = new AbortController();
  const server = dht.createServer(
    { shareLocalAddress: network === 'public' },
    (socket) => void lobby.enter(socket),
  );
  server.listen(keyPair).catch((error: unknown) => {
    if (!stopping.signal.aborted)
      log.error({ reason: messageOf(error) }, 'The swarm cannot take connections.');
  });
  void keepDiscovering({
    dht,
    server,
    topic,
    keyPair,
    network,
    log,
    signal: stopping.signal,
    isSearching: () => links.peers.length === 0 || dialler.lacksMembers,
    onPeer: (peer, addresses) => dialler.dial(peer, addresses),
  });
  for (const peer of book.peers.reverse()) dialler.dial(peer);

  node.onClose(async () => {
    stopping.abort();
    dialler.close();
    relays.close();
    lobby.close();
    // Not awaited: it withdraws its records from the DHT, whose nodes may be gone.
    server.close().catch(() => undefined);
    await links.close();
    await Promise.all([dht.destroy({ force: true }), book.saved()]);
  });

  return {
    self,
    port,
    connected: () => links.peers,
    call(to, method, request, deadlineMs): Promise<Uint8Array> {
      if (request.length > MAX_PEER_MESSAGE_BYTES) return Promise.reject(tooLarge());
      if (to === self) return services.answerSelf(method, request, deadlineMs);
      return links.to(to)?.calls.call(method, request, deadlineMs) ?? Promise.reject(notConnected(to));
    },
    serve: (method, handler) => void services.methods.set(method, handler),
    onChange: (listener) => links.onChange(listener),
    dropped,
    open(to, purpose): Duplex {
      const link = links.to(to);
      if (!link) throw notConnected(to);
      return link.openTunnel(purpose);
    },
    accept: (purpose, handler) => void services.purposes.set(purpose, handler),
    keepConnected: (peers) => dialler.keepConnected(peers),
  };
}

const notConnected = (peer: PeerId): Error => unreachable(peer, 'is not connected');
