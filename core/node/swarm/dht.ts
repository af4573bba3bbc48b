// The one place that makes a HyperDHT node, and the only one that reaches into it.
import { isIP, isIPv4 } from 'node:net';
import DHT, { type Udx } from 'hyperdht';
import { FreeholdError } from '../errors.ts';
import { addressToDial, cannotListen, type HostPort, mayDial, type Network } from '../network.ts';

export interface DhtPlace {
  network: Network;
  host: string;
  /** 0 for any free port. */
  port: number;
}

/** A member stays out of a private DHT's routing tables, where its death would slow every lookup. */
export async function openMemberDht(place: DhtPlace, bootstrap: HostPort[], lastPort: number): Promise<DHT> {
  const { network, port } = place;
  // Names are resolved at each lookup, since a host that is down may have no name for the time being.
  for (const { host } of bootstrap) if (isIP(host)) await ipv4Of(network, host);
  const isPrivate = network === 'private';
  const dht = new DHT({
    bootstrap: isPrivate || bootstrap.length > 0 ? bootstrap : undefined,
    host: await ipv4Of('public', place.host),
    port: only(port || lastPort),
    anyPort: port === 0,
    connectionKeepAlive: false,
    ...(isPrivate && { firewalled: false, ephemeral: true }),
  });
  return bind(dht, place);
}

/** A node's id is the hash of the address at which others see it, so it has to be told that address. */
export async function openBootstrapDht(place: DhtPlace, advertised: string): Promise<DHT> {
  const dht = new DHT({
    bootstrap: [],
    host: await ipv4Of('public', place.host),
    port: only(place.port),
    anyPort: place.port === 0,
    connectionKeepAlive: false,
    firewalled: false,
    ephemeral: false,
  });
  // What `DHT.bootstrapper` does, which cannot take any free port.
  dht.once('listening', () => dht._nat.add(advertised, dht.localAddress().port));
  await bind(dht, place);
  await dht.fullyBootstrapped();
  return dht;
}

export async function ipv4Of(network: Network, host: string): Promise<string> {
  const address = await addressToDial(network, host);
  if (isIPv4(address)) return address;
  throw new FreeholdError(
    'CONFIG_INVALID',
    `The swarm speaks IPv4 only, and ${host} is not an IPv4 address.`,
  );
}

/** Other nodes name addresses in many kinds of message, so the check sits where packets leave. */
export function confine(udx: Udx, isAllowed: (address: string) => boolean): void {
  const createSocket = udx.createSocket.bind(udx);
  const createStream = udx.createStream.bind(udx);
  udx.createSocket = (options) => {
    const socket = createSocket(options);
    const [send, trySend] = [socket.send.bind(socket), socket.trySend.bind(socket)];
    socket.send = async (packet, port, host, ttl) => isAllowed(host) && send(packet, port, host, ttl);
    socket.trySend = (packet, port, host, ttl) => {
      if (isAllowed(host)) trySend(packet, port, host, ttl);
    };
    return socket;
  };
  udx.createStream = (id, options) => {
    const stream = createStream(id, options);
    const connect = stream.connect.bind(stream);
    stream.connect = (socket, remoteId, port, host) => {
      if (isAllowed(host)) connect(socket, remoteId, port, host);
      else stream.destroy();
    };
    return stream;
  };
}

/** Given a plain number, HyperDHT tries the next four ports too, and reads 0 as 49737. */
const only = (port: number): [number, number] => (port === 0 ? [0, 0] : [port, port + 1]);

/** Must follow the constructor in the same tick, before any socket exists. */
async function bind(dht: DHT, { network, host, port }: DhtPlace): Promise<DHT> {
  if (network === 'private') confine(dht.udx, (address) => mayDial(network, address));
  try {
    await dht.bind();
    return dht;
  } catch (error) {
    // After a failed bind, `destroy` rejects before it has stopped this watcher.
    await dht.destroy({ force: true }).catch(() => dht.io.networkInterfaces.destroy());
    throw cannotListen(error, host, port);
  }
}
