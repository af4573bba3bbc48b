import relay from 'blind-relay';
import type { SecretStream } from 'hyperdht';
import { toHex } from '../../protocol/bytes.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import { messageOf } from '../errors.ts';
import { sampledGauge } from '../gauge.ts';
import { createServer, listen } from '../http.ts';
import type { HostPort } from '../network.ts';
import type { Node } from '../node.ts';
import { type DhtPlace, openMemberDht } from './dht.ts';
import { RELAY_KEEP_ALIVE_MS } from './relays.ts';

/** Freehold asks for one. Other clients of `blind-relay` share a connection among several. */
const MAX_PAIRINGS_PER_CONNECTION = 16;
/** All that a client says is which tokens to pair, and that it is still there. */
const CONTROL_BYTES_PER_MINUTE = 64 * 1024;

export interface RelayOptions extends DhtPlace {
  keyPair: KeyPair;
  /** Where to announce itself, for clients that know only its key. */
  bootstrap: HostPort[];
  /** The keys that may use it, in hex. Empty stands for any. */
  members: string[];
  max_connections: number;
}

/** The stock `blind-relay`, within limits. It passes on packets that it cannot read, and stops when the node closes. */
export async function startRelay(node: Node, options: RelayOptions): Promise<{ url: string; port: number }> {
  const dht = await openMemberDht(options, options.bootstrap, 0);
  node.onClose(() => dht.destroy({ force: true }));
  const members = new Set(options.members);
  const spent = new Map<SecretStream, number>();
  const refill = setInterval(
    () => spent.forEach((_, connection) => spent.set(connection, 0)),
    60_000,
  ).unref();
  node.onClose(() => clearInterval(refill));
  const pairs = new relay.Server({
    createStream: (stream) => dht.createRawStream({ ...stream, framed: true }),
  });

  function accept(connection: SecretStream): void {
    spent.set(connection, 0);
    connection.on('error', () => undefined).on('close', () => spent.delete(connection));
    connection.setKeepAlive(RELAY_KEEP_ALIVE_MS);
    const session = pairs.accept(connection, { id: connection.remotePublicKey }).on('error', () => undefined);
    connection.rawStream.on('data', ({ length }) => {
      const bytes = (spent.get(connection) ?? Infinity) + length;
      if (bytes > CONTROL_BYTES_PER_MINUTE) connection.destroy();
      else spent.set(connection, bytes);
    });
    connection.on('data', () => {
      if (session._pairing.size + session._links.size > MAX_PAIRINGS_PER_CONNECTION) connection.destroy();
    });
  }

  const firewall = (key: Uint8Array): boolean =>
    spent.size >= options.max_connections || (members.size > 0 && !members.has(toHex(key)));
  const server = dht.createServer({ shareLocalAddress: false, firewall }, accept);
  server.listen(options.keyPair).catch((error: unknown) => {
    if (!node.closing.aborted)
      node.log.error({ reason: messageOf(error) }, 'The relay cannot take connections.');
  });
  node.onClose(() => void server.close().catch(() => undefined));

  sampledGauge(
    node.metrics,
    'freehold_relay_connections',
    'Clients that are connected to the relay.',
    () => spent.size,
  );
  sampledGauge(
    node.metrics,
    'freehold_relay_pairs',
    'Pairs of clients that it joins.',
    () => pairs.stats.pairings.active,
  );
  const http = createServer(node);
  node.onClose(() => http.close());
  const url = await listen(http, node, options.host, options.port);
  const { port } = dht.localAddress();
  node.log.info({ url, port }, 'The relay is ready.');
  return { url, port };
}
