// Moves a store's blobs between the members of a circle: the BitTorrent wire, in one tunnel for each blob and peer.
import { setMaxListeners } from 'node:events';
import { rm } from 'node:fs/promises';
import type { Duplex } from 'node:stream';
import { Counter } from 'prom-client';
import { codeOf, FreeholdError, messageOf } from '../node/errors.ts';
import { sampledGauge } from '../node/gauge.ts';
import type { Node } from '../node/node.ts';
import type { PeerId, Tunnels } from '../node/peers.ts';
import { Turns } from '../node/turns.ts';
import { fromHex, toHex } from '../protocol/bytes.ts';
import { notStored } from './blob-errors.ts';
import type { BlobStore, FetchBlob } from './blob-store.ts';
import { download, type Peer } from './download.ts';
import type { Layout } from './infohash.ts';
import { PIECE_BYTES } from './merkle.ts';
import { PartialFile } from './partial-file.ts';
import type { Seed } from './wire/seed.ts';
import { upload } from './wire/upload.ts';

/** The tunnels' purpose, with the version of what is said in them. */
export const BLOB_TUNNEL = 'blobs/1';
export const DOWNLOADS = { atOnce: 16, maxWaiting: 16_384, maxWaitMs: 60_000 };
/** Twice what a member asks for at once, since an upload ends a little after its download. */
export const MAX_UPLOADS_PER_MEMBER = 2 * DOWNLOADS.atOnce;
const MAX_UPLOADS = 256;
const DOWNLOAD_DEADLINE_MS = 10_000;

export interface Exchange {
  tunnels: Tunnels;
  /** The members that are connected, other than this node. */
  members(): PeerId[];
  isMember(peer: PeerId): boolean;
  /** A download gives up after this long without a verified piece. */
  deadlineMs?: number;
}

/** Serves the store to the circle's members, and lets it fetch from them, until the node closes. */
export function exchangeBlobs(node: Node, blobs: BlobStore, exchange: Exchange): void {
  serveMembers(node, blobs, exchange);
  blobs.fetchWith(fetchFromMembers(node, exchange));
}

function serveMembers(node: Node, blobs: BlobStore, exchange: Exchange): void {
  const sent = counter(node, 'sent_bytes', 'Bytes of blobs sent to members.');
  const uploads = new Map<Duplex, PeerId>();
  const hasRoomFor = (peer: PeerId): boolean =>
    uploads.size < MAX_UPLOADS &&
    [...uploads.values()].filter((other) => other === peer).length < MAX_UPLOADS_PER_MEMBER;
  const find = (infohash: string): Promise<Seed | undefined> =>
    blobs.seed(fromHex(infohash)).catch((error: unknown) => {
      node.log.error(`A blob cannot be served: ${messageOf(error)}`);
      return undefined;
    });

  // Not at the start of a shutdown: the steps that finish during it still send their results.
  let isClosed = false;
  exchange.tunnels.accept(BLOB_TUNNEL, (peer, tunnel) => {
    // Hanging up is not a refusal, so a member that finds no room, or is not yet known here, asks again.
    if (isClosed || !exchange.isMember(peer) || !hasRoomFor(peer)) return void tunnel.destroy();
    uploads.set(tunnel, peer);
    void upload(tunnel, find, (bytes) => sent.inc(bytes), true)
      .then((reason) => codeOf(reason) === 'BLOB_UNAVAILABLE' && node.log.error(reason.message))
      .catch((error: unknown) => node.log.warn(`An upload did not end cleanly: ${messageOf(error)}.`))
      .finally(() => uploads.delete(tunnel));
  });
  node.onClose(() => {
    isClosed = true;
    for (const tunnel of uploads.keys()) tunnel.destroy();
  });
}

function fetchFromMembers(node: Node, exchange: Exchange): FetchBlob {
  const received = counter(node, 'received_bytes', 'Verified bytes of blobs received from members.');
  const failures = counter(node, 'failures', 'Downloads from members that failed.');
  const lies = counter(node, 'lies', 'Times that a member sent what does not match the infohash.');
  const turns = new Turns(DOWNLOADS.atOnce, {
    ...DOWNLOADS,
    refusal: (why) => new FreeholdError('BLOB_UNAVAILABLE', `A blob was not fetched: ${why}. Try again.`),
  });
  sampledGauge(
    node.metrics,
    'freehold_circle_blob_downloads',
    'Downloads from members, running or waiting.',
    () => turns.size,
  );
  const stopping = new AbortController();
  setMaxListeners(DOWNLOADS.atOnce, stopping.signal);
  const running = new Set<Promise<unknown>>();
  const stop = (): void => stopping.abort(new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.'));
  node.closing.addEventListener('abort', stop);
  node.onClose(async () => void (await Promise.allSettled(running)));

  async function fetchBlob(infohash: Uint8Array, path: string, from?: PeerId): Promise<Layout> {
    let layout: Layout | undefined;
    await download({
      infohash,
      path,
      peers: () => peersOf(exchange, from),
      amongMembers: true,
      deadlineMs: exchange.deadlineMs ?? DOWNLOAD_DEADLINE_MS,
      signal: stopping.signal,
      onLayout: (learnt) => (layout = learnt),
      // Bulk must not take the room that runs need to record their steps.
      onProgress: (bytesHeld, size) => size - bytesHeld > PIECE_BYTES && node.health.assertRoom(),
      onPiece: (bytes) => received.inc(bytes),
      onLie(peer, { message }) {
        lies.inc();
        node.log.warn(
          { peer, infohash: toHex(infohash) },
          `A member was dropped from a download: ${message}.`,
        );
      },
    }).catch(async (error: FreeholdError) => {
      if (error.code !== 'FILE_UNWRITABLE') throw error;
      // After a failed sync, pieces that read back well may still not be on the disk.
      await rm(PartialFile.pathFor(path, infohash), { force: true }).catch(() => undefined);
      throw notStored(error.cause);
    });
    return layout as Layout;
  }

  return (infohash, path, from) => {
    const fetching = turns.run(() => fetchBlob(infohash, path, from));
    running.add(fetching);
    void fetching.catch(() => failures.inc()).finally(() => running.delete(fetching));
    return fetching;
  };
}

function peersOf(exchange: Exchange, first: PeerId | undefined): Peer[] {
  const open = (peer: PeerId): Promise<Duplex> => {
    try {
      return Promise.resolve(exchange.tunnels.open(peer, BLOB_TUNNEL));
    } catch (cause) {
      // A coded error would end the download, and this one is about a single peer.
      return Promise.reject(new Error('it is not connected', { cause }));
    }
  };
  return exchange
    .members()
    .toSorted((a, b) => Number(b === first) - Number(a === first))
    .map((peer) => ({ name: peer, connect: () => open(peer) }));
}

function counter({ metrics }: Node, name: string, help: string): Counter {
  return new Counter({ name: `freehold_circle_blob_${name}_total`, help, registers: [metrics] });
}
