import { createSocket, type Socket } from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import DHT from 'bittorrent-dht';
import {
  addressToDial,
  cannotListen,
  formatHostPort,
  type HostPort,
  mayDial,
  type Network,
} from '../node/network.ts';
import { bencodeExtent } from './wire/bencode-extent.ts';
import { SHORT_INFOHASH_BYTES } from './wire/peer-wire.ts';

const MAX_PEERS_PER_LOOKUP = 256;
/** A malformed answer can make the library lose a query, which would then never end. */
const QUERY_DEADLINE_MS = 30_000;

const short = (infohash: Uint8Array): Buffer => Buffer.from(infohash.subarray(0, SHORT_INFOHASH_BYTES));

/** The socket as the DHT gets it: it sends only where the network allows, and no datagram can hang or crash it. */
function guarded(socket: Socket, reach: Network): EventEmitter {
  const facade = new EventEmitter();
  let isOpen = true;
  for (const event of ['listening', 'close']) socket.on(event, () => facade.emit(event));
  // A datagram that could not be sent is one that was lost.
  socket.on('error', () => undefined);
  socket.on('message', (datagram, from) => {
    try {
      if (bencodeExtent(datagram) === datagram.length) facade.emit('message', datagram, from);
    } catch {
      // The library trusts the types of a message's fields.
    }
  });
  return Object.assign(facade, {
    bind: socket.bind.bind(socket),
    address: socket.address.bind(socket),
    close(): void {
      isOpen = false;
      socket.close();
    },
    send(
      datagram: Buffer,
      offset: number,
      length: number,
      port: number,
      address: string,
      sent?: () => void,
    ): void {
      if (isOpen && port > 0 && port <= 65_535 && mayDial(reach, address))
        socket.send(datagram, offset, length, port, address, sent);
    },
  });
}

function succeeds(query: (done: (error?: Error | null) => void) => void): Promise<boolean> {
  return new Promise((resolve) => {
    const deadline = setTimeout(resolve, QUERY_DEADLINE_MS, false).unref();
    query((error) => {
      clearTimeout(deadline);
      resolve(!error);
    });
  });
}

/** A node of the BitTorrent DHT that `bootstrap` leads to. It has no routers of its own to fall back on. */
export class Dht {
  readonly #dht: DHT;

  private constructor(dht: DHT) {
    this.#dht = dht;
  }

  static async join(bootstrap: HostPort[], host: string, reach: Network): Promise<Dht> {
    const nodes = await Promise.all(
      bootstrap.map(async (node) => ({ ...node, host: await addressToDial(reach, node.host) })),
    );
    const socket = createSocket('udp4');
    const dht = new DHT({ bootstrap: nodes.length > 0 ? nodes : false, socket: guarded(socket, reach) });
    dht.on('error', () => undefined).listen(0, host);
    await once(socket, 'listening').catch((error: unknown) => {
      dht.destroy(() => undefined);
      throw cannotListen(error, host, 0);
    });
    return new Dht(dht);
  }

  /** Resolves with whether any node took the announcement. */
  async announce(infohash: Uint8Array, port: number): Promise<boolean> {
    // The library announces to the nodes of its last lookup, which may have found none.
    const isFresh = await succeeds((done) => this.#dht.lookup(short(infohash), done));
    return isFresh && succeeds((done) => this.#dht.announce(short(infohash), port, done));
  }

  async lookup(infohash: Uint8Array): Promise<HostPort[]> {
    const found = new Map<string, HostPort>();
    const collect = (peer: HostPort, of: Buffer): void => {
      if (of.equals(short(infohash)) && found.size < MAX_PEERS_PER_LOOKUP)
        found.set(formatHostPort(peer), peer);
    };
    this.#dht.on('peer', collect);
    await succeeds((done) => this.#dht.lookup(short(infohash), done));
    this.#dht.off('peer', collect);
    return [...found.values()];
  }

  close(): Promise<void> {
    return new Promise((resolve) => this.#dht.destroy(resolve));
  }
}
