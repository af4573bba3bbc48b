import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Downloaded } from '../../core/blobs/download.ts';
import { fetchMagnet } from '../../core/blobs/fetch.ts';
import { assertWithinLimit, LayoutHasher, layoutOf } from '../../core/blobs/infohash.ts';
import { parseMagnet } from '../../core/blobs/magnet.ts';
import { PIECE_BYTES } from '../../core/blobs/merkle.ts';
import { CONFIG_FILE, loadConfig } from '../../core/node/config.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { unreadable } from '../../core/node/user-text.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import type { SharedBlob } from '../../roles/executor/api/blob-routes.ts';
import { configFile } from '../../sdk/config.ts';
import { Client, type ClientOptions } from '../client.ts';
import { type CommonOptions, print } from '../output.ts';
import { counted, type Progress, withProgress } from '../progress.ts';
import { assertReplaceable, saveAs } from '../save.ts';

export type GetOptions = ClientOptions & { config?: string; timeout: number };

export async function hash(file: string, options: CommonOptions): Promise<void> {
  const size = await sizeOf(file);
  const layout = await withProgress('Hashing', (progress) =>
    layoutOf(counted(contentOf(file), size, progress)),
  );
  const infohash = toHex(layout.infohash);
  print(options, { infohash }, () => [infohash]);
}

export async function put(file: string, options: ClientOptions): Promise<void> {
  const size = await sizeOf(file);
  const shared = await withProgress('Storing', (progress) =>
    new Client(options).call<SharedBlob>('/v1/blobs', {
      upload: () => counted(contentOf(file), size, progress),
    }),
  );
  print(options, shared, () => [shared.magnet]);
  if (!shared.seeding && !options.json)
    console.error('The node has it, and will seed it once blobs.port is set.');
}

export async function get(link: string, file: string, options: GetOptions): Promise<void> {
  const magnet = parseMagnet(link);
  await assertReplaceable(file);
  const sharing = await loadConfig(configFile, {
    file: options.config,
    search: [CONFIG_FILE],
    env: process.env,
  });
  const knowsPeers = magnet.peers.length > 0 || sharing.blobs.dht.length > 0;
  const { size, received, liars } = await withProgress('Fetching', (onProgress) =>
    knowsPeers
      ? fetchMagnet(magnet, sharing, { path: file, deadlineMs: options.timeout * 1000, onProgress })
      : copyFromNode(magnet.infohash, file, options, onProgress),
  );
  print(options, { infohash: toHex(magnet.infohash), file: resolve(file), size, received, liars }, () => [
    ...liars.map((peer) => `Dropped ${peer}, which sent false data.`),
    `Wrote ${size} verified bytes to ${file}.`,
  ]);
}

export async function list(options: ClientOptions): Promise<void> {
  const listing = await new Client(options).call<{ data: string[] }>('/v1/blobs');
  print(options, listing, () => listing.data);
}

export async function remove(link: string, options: ClientOptions): Promise<void> {
  const infohash = toHex(parseMagnet(link).infohash);
  await new Client(options).call(`/v1/blobs/${infohash}`, { method: 'DELETE' });
  print(options, { infohash }, () => [`Removed ${infohash}.`]);
}

async function copyFromNode(
  infohash: Uint8Array,
  file: string,
  options: ClientOptions,
  progress: Progress,
): Promise<Downloaded> {
  const response = await new Client(options).open(`/v1/blobs/${toHex(infohash)}`).catch((error: Error) => {
    if (codeOf(error) !== 'EXECUTOR_UNREACHABLE') throw error;
    throw new FreeholdError(
      'BLOB_UNAVAILABLE',
      `The link names no peer (x.pe), and blobs.dht is not set. ${error.message}`,
    );
  });
  const hasher = new LayoutHasher();
  async function* verified(): AsyncGenerator<Uint8Array> {
    yield* hasher.tap(counted(response, Number(response.headers['content-length']), progress));
    if (hasher.size > 0 && sameBytes(hasher.finish().infohash, infohash)) return;
    throw new FreeholdError('BLOB_UNAVAILABLE', "The node's copy is damaged. Put the file again.");
  }
  await saveAs(file, verified()).finally(() => response.destroy());
  return { size: hasher.size, received: {}, liars: [] };
}

async function sizeOf(file: string): Promise<number> {
  const found = await stat(file).catch((error: unknown) => Promise.reject(unreadable(file, error)));
  if (!found.isFile()) throw unreadable(file, new Error('it is not a regular file'));
  assertWithinLimit(found.size);
  return found.size;
}

async function* contentOf(file: string): AsyncGenerator<Uint8Array> {
  try {
    yield* createReadStream(file, { highWaterMark: PIECE_BYTES }) as AsyncIterable<Uint8Array>;
  } catch (error) {
    throw unreadable(file, error);
  }
}
