import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { Counter } from 'prom-client';
import { codeOf } from '../node/errors.ts';
import { cannotListen, type HostPort, reachableAt } from '../node/network.ts';
import type { Node } from '../node/node.ts';
import { fromHex } from '../protocol/bytes.ts';
import type { Sharing } from './config.ts';
import { Dht } from './dht.ts';
import type { SharedBlobs } from './shared-blobs.ts';
import { upload } from './wire/upload.ts';

export const MAX_PEERS = 128;
/** Well within the half hour for which DHT nodes keep an announcement. */
const ANNOUNCE_AGAIN_MS = 10 * 60_000;
const ANNOUNCE_RETRY_MS = 5000;
const ANNOUNCE_LOOK_MS = 250;

/** Serves the shared blobs over TCP until the node closes. Resolves with its address, if it has a port. */
export async function startSeeding(
  node: Node,
  shared: SharedBlobs,
  { network, blobs }: Sharing,
): Promise<HostPort | undefined> {
  const sent = new Counter({
    name: 'freehold_blob_sent_bytes_total',
    help: 'Bytes of shared blobs sent to BitTorrent peers.',
    registers: [node.metrics],
  });
  if (blobs.port === undefined) return undefined;

  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    const peer = socket.remoteAddress;
    sockets.add(socket);
    void upload(
      socket,
      (infohash) => shared.seed(infohash),
      (bytes) => sent.inc(bytes),
    ).then((reason) => {
      sockets.delete(socket);
      if (codeOf(reason) === 'BLOB_UNAVAILABLE') node.log.error(reason.message);
      else node.log.debug({ peer }, `A BitTorrent peer is gone: ${reason.message}.`);
    });
  });
  server.maxConnections = MAX_PEERS;
  await once(server.listen(blobs.port, blobs.host), 'listening').catch((error: unknown) =>
    Promise.reject(cannotListen(error, blobs.host, blobs.port ?? 0)),
  );
  server.on('error', (error) => node.log.warn(`A BitTorrent peer was not accepted: ${error.message}`));
  node.onClose(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });

  const address = reachableAt(server.address() as AddressInfo);
  if (blobs.dht.length > 0) {
    const dht = await Dht.join(blobs.dht, blobs.host, network);
    node.onClose(() => dht.close());
    void keepAnnouncing(dht, shared, address.port, node.closing);
  }
  return address;
}

/** One announcement at a time, newest blob first, which bounds what the node asks of the DHT. */
async function keepAnnouncing(
  dht: Dht,
  shared: SharedBlobs,
  port: number,
  closing: AbortSignal,
): Promise<void> {
  let dueAt = new Map<string, number>();
  while (!closing.aborted) {
    dueAt = new Map(shared.infohashes.map((infohash) => [infohash, dueAt.get(infohash) ?? 0]));
    const [next] = [...dueAt].findLast(([, at]) => at <= performance.now()) ?? [];
    if (next) {
      const isTaken = await dht.announce(fromHex(next), port);
      dueAt.set(next, performance.now() + (isTaken ? ANNOUNCE_AGAIN_MS : ANNOUNCE_RETRY_MS));
    }
    await delay(next ? 0 : ANNOUNCE_LOOK_MS, undefined, { ref: false });
  }
}
