import type { BlobStore } from '../blobs/blob-store.ts';
import { journalSigner, newEpochKeys, type RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { Assents } from '../protocol/acts/assents.ts';
import { checkpointIn, isFoundersAlone } from '../protocol/checkpoint/certificate.ts';
import { Composer } from '../protocol/composer.ts';
import { type Dossier, openDossier, tenureIn } from '../protocol/dossier.ts';
import type { Op } from '../protocol/entry.ts';
import { sameEpoch } from '../protocol/epoch.ts';
import { coreKeyOf } from '../protocol/head.ts';
import { Chain, type ChainParts } from './chain.ts';
import { SURVIVABLE } from './custody.ts';
import { EpochWriter, type WriterParts } from './epoch-writer.ts';
import { Findings, type Halt } from './findings.ts';
import { Inheritances } from './inheritance.ts';
import { Journal } from './journal.ts';
import { KeyStore } from './key-store.ts';
import { Outbox } from './outbox.ts';
import { OwnCores } from './own-cores.ts';
import { OwnRuns } from './own-runs.ts';
import { type OnEntry, replay } from './replay-source.ts';
import { Sealer } from './sealer.ts';
import { StreamRecords } from './stream-records.ts';
import type { Scan } from './tables.ts';

/** Makes a run's first entry, given the core that it will be bound to and the sealer for its payloads. */
export type Genesis = (
  genesisKey: Uint8Array,
  sealer: Sealer,
) => Promise<{ start: Op<'run.start'>; wallMs: number }>;

export type JournalsParts = Omit<WriterParts, 'cores' | 'outbox'> &
  Pick<ChainParts, 'circle'> & {
    blobs: BlobStore;
    /** The version of the transcript to which runs are bridged. */
    contract?: string;
  };

/** For a call that has changed nothing, and may be made again wherever the run is led. */
export const notLedHere = (runId: string): FreeholdError =>
  new FreeholdError('NOT_LEADER', `${runId} is led by another executor, or is changing hands.`, {
    details: { untouched: 1 },
  });

/** All the journals on this node. The caller opens each at most once at a time. */
export class Journals {
  readonly outbox: Outbox;
  readonly inheritances: Inheritances;
  readonly own: OwnRuns;
  readonly #keys: KeyStore;
  readonly #findings: Findings;
  readonly #parts: WriterParts & JournalsParts;

  constructor(parts: JournalsParts) {
    const { store } = parts;
    this.#keys = new KeyStore(store);
    this.outbox = new Outbox(store);
    this.#findings = new Findings(store);
    this.inheritances = new Inheritances({ ...parts, keys: this.#keys, findings: this.#findings });
    this.#parts = { ...parts, outbox: this.outbox, cores: new OwnCores(store) };
    this.own = new OwnRuns(this.#parts, this.#keys);
  }

  /** The run must not exist. It does once the journal's `durable` resolves. */
  async create(runId: string, genesis: Genesis, onEntry: OnEntry): Promise<Journal> {
    const { archive, blobs, custodian, circle, keyholder } = this.#parts;
    if (runId <= archive.tombstones.horizon)
      throw new FreeholdError(
        'RUN_EXPIRED',
        `${runId} is older than runs that have expired, and may be one of them.`,
      );
    const epoch = newEpochKeys(keyholder.generation);
    const keys = [epoch];
    const sealer = new Sealer(runId, keys, blobs);
    const { start, wallMs } = await genesis(coreKeyOf(journalSigner(epoch.writer).publicKey), sealer);
    const { manifest } = start;
    const { composer, first } = Composer.start(start, wallMs);
    const run = {
      signed: { header: manifest.header, signature: manifest.signature },
      last: null,
      keyring: null,
      amended: null,
    };

    const writer = await archive.update(runId, async (known, save) => {
      if (known && (known.last || known.sealed || !custodian.leads(known))) throw notLedHere(runId);
      this.#keys.put(runId, keys);
      save(openDossier(run));
      return EpochWriter.open(this.#parts, run, keys);
    });
    onEntry(first);
    const chain = new Chain({ ...this.#parts, header: manifest.header, keys, past: [] });
    return new Journal({
      assents: new Assents(manifest, circle),
      keys,
      sealer,
      chain,
      composer,
      vm: manifest.body.vm,
      writer,
      stored: 0,
      onEntry,
    });
  }

  /** Reads and audits a journal, showing every entry to `onEntry`. Undefined for an unknown run. */
  async open(runId: string, onEntry: OnEntry): Promise<Journal | undefined> {
    const { archive, custodian } = this.#parts;
    const dossier = await archive.get(runId);
    if (!dossier) return undefined;
    if (custodian.leads(dossier)) return this.#openToWrite(dossier, onEntry);
    if (!dossier.ending) throw notLedHere(runId);
    return this.openCopy(runId, onEntry);
  }

  /** Another executor's run as the witnesses hold it now. It does not follow what is appended later. */
  async openCopy(runId: string, onEntry: OnEntry): Promise<Journal | undefined> {
    const { custodian, keyholder } = this.#parts;
    const dossier = await custodian.certify(runId);
    if (!dossier) throw notLedHere(runId);
    return this.#read(dossier, keyholder.unwrap(dossier.keyring), undefined, onEntry);
  }

  /** A run's cores and keys as they are on this disk, whoever leads it. It opens nothing, and waits for no witness. */
  async reach(dossier: Dossier): Promise<{ chain: Chain; keys: RunKeys; sealer: Sealer }> {
    const { custodian, keyholder, blobs } = this.#parts;
    const { header } = dossier.signed;
    const own = custodian.leads(dossier) ? await this.#keys.forWriting(tenureIn(dossier).id) : undefined;
    const keys = own ?? keyholder.unwrap(dossier.keyring);
    const heads = own ? undefined : dossier.tracks.map(({ head }) => head);
    const chain = new Chain({ ...this.#parts, header, keys, past: await custodian.past(dossier), heads });
    return { chain, keys, sealer: new Sealer(header.runId, keys, blobs) };
  }

  /** Why this node holds a run but does not advance it. Needs no open journal. */
  async haltOf(runId: string): Promise<Halt | undefined> {
    const dossier = await this.#parts.archive.get(runId);
    return (dossier && (await this.#findings.get(runId, tenureIn(dossier).id.epoch))?.halt) ?? undefined;
  }

  /** Run ids, which sort by time of creation. */
  ids(scan: Scan): Promise<string[]> {
    return this.#parts.archive.ids(scan);
  }

  /** Destroys the keys to a run's payloads. Its structure stays, and still verifies. */
  erasePayloads(journal: Journal): void {
    const { writer } = journal;
    for (const epoch of journal.keys) epoch.payloads = null;
    this.#keys.destroy(journal.runId, journal.keys);
    writer.rekeyed();
  }

  hasExpired(runId: string): Promise<boolean> {
    return this.#parts.archive.hasExpired(runId);
  }

  /** False while blocks are on their way to the witnesses, which may not be able to do without them yet. */
  async mayPrune(runId: string, hasWitnesses: boolean): Promise<boolean> {
    const dossier = await this.#parts.archive.get(runId);
    if (!dossier?.checkpoint || !hasWitnesses || !this.#parts.custodian.leads(dossier)) return true;
    return (
      !isFoundersAlone(dossier.checkpoint, this.#parts.circle.rosters) ||
      !(await this.outbox.waiting.get(runId))
    );
  }

  /** Follows the archive's pruning of a run in this node's own cores. */
  async prune(dossier: Dossier): Promise<void> {
    if (!dossier.checkpoint) return;
    await this.#parts.custodian.past(dossier);
    await this.#parts.cores.prune(checkpointIn(dossier.checkpoint), tenureIn(dossier).id.epoch);
  }

  /** For a run that has expired, and is closed. */
  async forget(runId: string): Promise<void> {
    this.#keys.delete(runId);
    this.#findings.delete(runId);
    this.outbox.forget(runId);
    await this.#parts.cores.forget(runId);
  }

  close(): Promise<void> {
    return this.#keys.close();
  }

  async #openToWrite(dossier: Dossier, onEntry: OnEntry): Promise<Journal | undefined> {
    const { archive, custodian, keyholder } = this.#parts;
    const { id } = tenureIn(dossier);
    const keys = await this.#keys.forWriting(id);
    if (!keys && !dossier.sealed && !dossier.keyring)
      throw new FreeholdError('KEY_UNAVAILABLE', `The keys of ${id.runId} are not on this node.`);
    if (!keys && !dossier.sealed) void custodian.succeedItself(dossier);
    // Under the archive's lock, so that no seal can come between the look and the watch for one.
    const writer = await archive.update(id.runId, (now) =>
      keys && now && !now.sealed && sameEpoch(tenureIn(now).id, id)
        ? EpochWriter.open(this.#parts, dossier, keys)
        : undefined,
    );
    if (!keys || !writer) throw notLedHere(id.runId);

    const streams = new StreamRecords();
    try {
      const journal = await this.#read(dossier, keys, writer, (entry) => {
        streams.observe(entry.op);
        onEntry(entry);
      });
      for (const [name, { segments }] of streams) {
        const segment = segments.find(({ epoch }) => epoch === id.epoch);
        if (segment && journal)
          writer.stream(name, segment.end?.length ?? (await journal.chain.lengthOf(segment)));
      }
      // Without a journal, a crash came between the record and the first block, and nothing was acknowledged.
      if (journal || dossier.keyring) await writer.reach(SURVIVABLE);
      // A member that has since been removed has this epoch's keys. All that it holds is with the witnesses by now.
      if (journal && !dossier.ending && (keys.at(-1)?.generation ?? 0) < keyholder.generation) {
        void custodian.succeedItself(dossier);
        throw notLedHere(id.runId);
      }
      if (!journal) await writer.close();
      return journal;
    } catch (error) {
      await writer.close();
      throw writer.fencedBy?.code === 'NOT_LEADER' ? notLedHere(id.runId) : error;
    }
  }

  async #read(
    dossier: Dossier,
    keys: RunKeys,
    writer: EpochWriter | undefined,
    onEntry: OnEntry,
  ): Promise<Journal | undefined> {
    const { blobs, custodian, contract } = this.#parts;
    const { header } = dossier.signed;
    const heads = writer ? undefined : dossier.tracks.map(({ head }) => head);
    const past = await custodian.past(dossier);
    const chain = new Chain({ ...this.#parts, header, keys, past, heads });
    const { audit, assents } = await replay(chain, onEntry);
    if (!assents) return undefined;

    const found = writer && (await this.#findings.get(header.runId, past.length));
    const engine = found?.vm ?? assents.manifest.body.vm;
    return new Journal({
      assents,
      keys,
      sealer: new Sealer(header.runId, keys, blobs),
      chain,
      composer: new Composer(audit.transcript, audit.position, engine, contract),
      vm: engine,
      halt: found?.halt ?? undefined,
      writer,
      stored: audit.position,
      onEntry,
    });
  }
}
