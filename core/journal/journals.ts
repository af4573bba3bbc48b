import type Hypercore from 'hypercore';
import type { BlobStore } from '../blobs/blob-store.ts';
import { journalSigner, newEpochKeys, type RunKeys, runKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { Audit } from '../protocol/audit.ts';
import { decode, struct, versioned } from '../protocol/codec.ts';
import { Composer } from '../protocol/composer.ts';
import { commit, type Entry, type Op } from '../protocol/entry.ts';
import { coreKeyOf } from '../protocol/head.ts';
import { type Manifest, signedHeader, type SignedHeader } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { readBlocks } from './blocks.ts';
import { Journal } from './journal.ts';
import { Sealer } from './sealer.ts';
import { Shredder } from './shredder.ts';
import type { Store } from './store.ts';
import type { Scan, Table } from './tables.ts';

type OnEntry = (entry: Entry) => void;
/** Makes a run's first entry, given the core that it will be bound to and the sealer for its payloads. */
export type Genesis = (genesisKey: Uint8Array, sealer: Sealer) => Promise<Op<'run.start'>>;

const runRecord = versioned('run record', 1, struct({ signed: signedHeader }));

/** All the journals on this node. The caller opens each at most once at a time. */
export class Journals {
  readonly #store: Store;
  readonly #blobs: BlobStore;
  readonly #runs: Table<{ signed: SignedHeader }>;
  readonly #keys: Table<RunKeys>;
  readonly #shredder: Shredder;

  constructor(store: Store, blobs: BlobStore) {
    this.#store = store;
    this.#blobs = blobs;
    this.#runs = store.tables.table('runs', runRecord);
    this.#keys = store.tables.table('keys', runKeys);
    this.#shredder = new Shredder(store, this.#keys);
  }

  /** The run must not exist. It does once the journal's `durable` resolves. */
  async create(runId: string, genesis: Genesis, onEntry: OnEntry): Promise<Journal> {
    const epoch = newEpochKeys();
    const keys = [epoch];
    const signer = journalSigner(epoch.writer).publicKey;
    const sealer = new Sealer(runId, keys, this.#blobs);
    const start = await genesis(coreKeyOf(signer), sealer);
    const { composer, first } = Composer.start(start, Date.now());
    const core = await this.#store.openCore({ signer }, epoch.structure);

    this.#keys.put(runId, keys);
    this.#runs.put(runId, { signed: start.manifest });
    onEntry(first);
    return new Journal({
      store: this.#store,
      core,
      manifest: start.manifest,
      keys,
      sealer,
      composer,
      stored: 0,
      onEntry,
    });
  }

  /** Reads and audits a journal, showing every entry to `onEntry`. Undefined for an unknown run. */
  async open(runId: string, onEntry: OnEntry): Promise<Journal | undefined> {
    const record = await this.#runs.get(runId);
    if (!record) return undefined;
    const keys = await this.#keys.get(runId);
    if (!keys?.[0]) throw new FreeholdError('KEY_UNAVAILABLE', `The keys of ${runId} are not on this node.`);

    const core = await this.#store.openCore({ key: record.signed.header.genesisKey }, keys[0].structure);
    try {
      const { audit, manifest } = await auditCore(runId, core, onEntry);
      if (manifest) {
        const composer = new Composer(audit.transcript, audit.position, manifest.body.vm);
        const sealer = new Sealer(runId, keys, this.#blobs);
        return new Journal({
          store: this.#store,
          core,
          manifest,
          keys,
          sealer,
          composer,
          stored: audit.position,
          onEntry,
        });
      }
    } catch (error) {
      await core.close();
      throw error;
    }
    // A crash came between the record and the first block, so the creation was never acknowledged.
    await core.close();
    return undefined;
  }

  /** Run ids, which sort by time of creation. */
  async ids(scan: Scan): Promise<string[]> {
    return (await this.#runs.scan(scan)).map(({ key }) => key);
  }

  /** Destroys the keys to a run's payloads. Its structure stays, and still verifies. */
  erasePayloads(journal: Journal): void {
    for (const epoch of journal.keys) epoch.payloads = null;
    this.#keys.put(journal.runId, journal.keys);
    this.#shredder.schedule();
  }

  close(): Promise<void> {
    return this.#shredder.close();
  }
}

async function auditCore(
  runId: string,
  core: Hypercore,
  onEntry: OnEntry,
): Promise<{ audit: Audit; manifest?: Manifest }> {
  const audit = new Audit();
  let manifest: Manifest | undefined;
  try {
    for await (const block of readBlocks(core, 0, core.length)) {
      const decoded = decode(commit, block);
      audit.readCommit(decoded);
      for (const entry of decoded.entries) {
        if (entry.op.type === 'run.start') manifest = entry.op.manifest;
        onEntry(entry);
      }
    }
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    const code = error.code === 'FORMAT_UNSUPPORTED' ? error.code : 'JOURNAL_CORRUPT';
    throw new FreeholdError(
      code,
      `The journal of ${runId} cannot be read at entry ${audit.position}: ${error.message}`,
    );
  }
  return { audit, manifest };
}
