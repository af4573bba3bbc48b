// An indexer with real stores and a real API, in a circle whose other members are all away. Tests file runs in its archive.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ulid } from 'ulid';
import { type Beginning, WrittenRun } from '../../../bench/indexer/written-run.ts';
import { BlobStore } from '../../../core/blobs/blob-store.ts';
import { Circle } from '../../../core/coordination/circle.ts';
import { historySettings } from '../../../core/coordination/config.ts';
import { Contracts } from '../../../core/coordination/custody/contracts.ts';
import { Engagements } from '../../../core/coordination/vendors/engagements.ts';
import { Vendors } from '../../../core/coordination/vendors/vendors.ts';
import { Archive } from '../../../core/journal/archive.ts';
import { Compactor } from '../../../core/journal/compactor.ts';
import { Store } from '../../../core/journal/store.ts';
import { loadNodeKeys } from '../../../core/keys/identity.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { systemClock } from '../../../core/node/clock.ts';
import { type Node, openNode } from '../../../core/node/node.ts';
import { solitude } from '../../../core/node/solitude.ts';
import { toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { indexerSettings } from '../../../roles/indexer/config.ts';
import { startOn } from '../../../roles/indexer/index.ts';
import { CHAIN, CIRCLE, LEADER } from '../../core/protocol/circle.ts';
import { filled, START_MS } from '../../core/protocol/samples.ts';
import { IndexerApi } from '../../support/indexer-api.ts';
import { until } from '../../support/terminal.ts';

export const KEYHOLDER = new Keyholder(filled(42));

/** A string, or an object with one, as the SDK serialises it. */
export const serialised = (text: string) => toUtf8(`devl${JSON.stringify([text])}`);
export const thrown = (name: string, message: string) =>
  toUtf8(`devl${JSON.stringify([[name, 1], { message: 2 }, message])}`);

export function written({ atMs = START_MS, ...rest }: Partial<Beginning> = {}, executor = LEADER) {
  const beginning = { runId: `wrun_${ulid(atMs)}`, workflow: 'order', atMs, ...rest };
  return new WrittenRun({ circle: CIRCLE, keyholder: KEYHOLDER, executor }, beginning);
}

export class IndexerRig {
  readonly data = mkdtempSync(join(tmpdir(), 'freehold-test-'));
  api!: IndexerApi;
  archive!: Archive;
  blobs!: BlobStore;
  store!: Store;
  #node: Node | undefined;

  async start({ secret = KEYHOLDER.readerSecret, origins = [] as string[], reindex = false } = {}) {
    await this.stop();
    const node = (this.#node = await openNode(this.data, { log_level: 'silent', min_free_mb: 0 }, 'indexer'));
    const keys = await loadNodeKeys(node.data);
    const store = (this.store = await Store.open(node, keys.storeKey));
    [this.archive, this.blobs] = await Promise.all([Archive.open(store), BlobStore.open(node)]);
    const { keyPair } = keys;
    const peers = solitude(toHex(keyPair.publicKey));
    const circle = await Circle.open(
      { id: CIRCLE, keyPair, peers, disk: store, clock: systemClock, log: node.log },
      CHAIN[0],
    );
    const vendors = new Vendors(node, circle, await Engagements.open(circle), 'private');
    const { archive, blobs } = this;
    const seat = {
      keys,
      store,
      archive,
      blobs,
      compactor: new Compactor(store, node),
      circle,
      vendors,
      contracts: await Contracts.open(circle, vendors),
      secret,
      rotations: () => [],
    };
    const config = {
      indexer: indexerSettings.parse({ origins }),
      history: historySettings.parse({}),
    } as Parameters<typeof startOn>[1];
    this.api = new IndexerApi({ ...(await startOn(node, config, seat, reindex)), token: node.apiToken });
    return this.settled();
  }

  async file(...runs: WrittenRun[]) {
    await Promise.all(runs.map((run) => run.fileIn(this.archive)));
    return this.settled();
  }

  async settled() {
    await until(async () => (await this.api.get('/api/about')).backlog === 0);
    return this;
  }

  async stop() {
    await this.#node?.close();
  }

  async remove() {
    await this.stop();
    rmSync(this.data, { recursive: true, force: true, maxRetries: 5 });
  }
}
