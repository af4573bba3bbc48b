import type Hypercore from 'hypercore';
import type { Keyholder } from '../keys/keyholder.ts';
import { journalSigner, type RunKeys, streamSigner } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { encode } from '../protocol/codec.ts';
import { type Credentials, type Keyring, tenureIn } from '../protocol/dossier.ts';
import { commit, type Commit } from '../protocol/entry.ts';
import { type Envelope, streamChunk } from '../protocol/envelope.ts';
import { MAX_STREAMS_PER_EPOCH } from '../protocol/epoch.ts';
import { coreKeyOf } from '../protocol/head.ts';
import type { AckLevel } from '../protocol/manifest.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { sameTimer, type Timer } from '../protocol/timer.ts';
import type { Archive } from './archive.ts';
import { blobsIn, blobsOf } from './blob-names.ts';
import { type Custodian, type Custody, SURVIVABLE } from './custody.ts';
import { padded } from './disk.ts';
import type { Outbox } from './outbox.ts';
import { type OwnCores, ownerOfOwn } from './own-cores.ts';
import { type OwnCore, storedCore } from './pages.ts';
import type { Store } from './store.ts';

export interface WriterParts {
  store: Store;
  archive: Archive;
  cores: OwnCores;
  outbox: Outbox;
  custodian: Custodian;
  keyholder: Keyholder;
  keyPair: KeyPair;
}

/** The cores of an epoch that this node leads. Each block is on this disk before any witness hears of it. */
export class EpochWriter {
  readonly core: Hypercore;
  /** Why nothing more may be written or acknowledged. */
  fencedBy: FreeholdError | undefined;
  onFenced: () => void = () => undefined;
  readonly #parts: WriterParts;
  readonly #run: Omit<Credentials, 'keyring'>;
  readonly #keys: RunKeys;
  readonly #secrets: { structure: Uint8Array; writer: Uint8Array };
  readonly #journal: OwnCore;
  readonly #custody: Custody;
  /** Each stream that the epoch has opened, and how many of its chunks are on disk. */
  readonly #streams = new Map<string, OwnCore & { length: number }>();
  #established: Promise<void> | undefined;
  #owed: Timer | null | undefined;
  #isInOutbox = false;
  #hasEnded = false;

  private constructor(
    parts: WriterParts,
    run: Omit<Credentials, 'keyring'>,
    keys: RunKeys,
    secrets: { structure: Uint8Array; writer: Uint8Array },
    journal: Required<OwnCore>,
  ) {
    this.#parts = parts;
    this.#run = run;
    this.#keys = keys;
    this.#secrets = secrets;
    this.#journal = journal;
    this.core = journal.session;
    this.#custody = parts.custodian.lead({ ...run, keyring: this.#keyring() }, (reason) =>
      this.fence(reason),
    );
    this.#custody.stored(storedCore(parts.store, journal, this.core.length), this.core.length);
  }

  /** The last of `keys` are the epoch's own. */
  static async open(
    parts: WriterParts,
    run: Omit<Credentials, 'keyring'>,
    keys: RunKeys,
  ): Promise<EpochWriter> {
    const { structure, writer } = keys.at(-1) ?? {};
    if (!structure || !writer)
      throw new FreeholdError('KEY_UNAVAILABLE', 'This node holds no key that extends the run.');
    const signer = journalSigner(writer);
    const session = await parts.store.openCore({ signer: signer.publicKey }, structure);
    if (session.length === 0)
      parts.cores.note({ ...tenureIn(run).id, signer: signer.publicKey, stream: null });
    return new EpochWriter(
      parts,
      run,
      keys,
      { structure, writer },
      { kind: 'journal', writer: signer, structure, session },
    );
  }

  get #runId(): string {
    return this.#run.signed.header.runId;
  }

  async append(commits: Commit[]): Promise<void> {
    const blocks = commits.map((each) => ({
      plain: encode(commit, each),
      blobs: each.entries.flatMap(({ op }) => blobsOf(op)),
    }));
    await this.#store(this.core, this.#journal, blocks);
  }

  /** Tells the witnesses the earliest timer of the journal as it is on disk, with whatever they are sent next. */
  owes(timer: Timer | null): void {
    if (this.#owed !== undefined && sameTimer(timer, this.#owed)) return;
    this.#owed = timer;
    this.#custody.owes(this.core.length, timer);
  }

  /** The key of a stream's core in this epoch. `length` is how many chunks it had when the journal was opened. */
  stream(name: string, length = 0): Uint8Array {
    let stream = this.#streams.get(name);
    if (!stream) {
      if (this.#streams.size === MAX_STREAMS_PER_EPOCH)
        throw new FreeholdError(
          'LIMIT_EXCEEDED',
          `A run may write ${MAX_STREAMS_PER_EPOCH} streams in one epoch.`,
        );
      const { structure, writer } = this.#secrets;
      stream = { kind: 'stream', writer: streamSigner(writer, name), structure, length };
      this.#streams.set(name, stream);
      if (length > 0) this.#custody.stored(storedCore(this.#parts.store, stream, length), length);
      else
        this.#parts.cores.note({ ...tenureIn(this.#run).id, signer: stream.writer.publicKey, stream: name });
    }
    return coreKeyOf(stream.writer.publicKey);
  }

  /** A core may show more than this, while a write is under way or after one has failed. */
  chunksOnDisk(name: string): number {
    return this.#streams.get(name)?.length ?? 0;
  }

  /** Resolves with the head of the stream's core. Writes to one stream must not overlap. */
  appendChunks(name: string, chunks: Envelope[]): Promise<{ length: number; treeHash: Uint8Array }> {
    this.stream(name);
    const blocks = chunks.map((sealed) => ({ plain: encode(streamChunk, sealed), blobs: blobsIn([sealed]) }));
    const stream = this.#streams.get(name) as OwnCore & { length: number };
    return this.#parts.store.borrowCore(
      { signer: stream.writer.publicKey },
      stream.structure,
      async (core) => {
        if (blocks.length > 0) stream.length = await this.#store(core, stream, blocks);
        return { length: stream.length, treeHash: await core.treeHash(stream.length) };
      },
    );
  }

  /**
   * Whatever the level, the first wait is for the witnesses. A new run must be known to them, and a journal that was
   * read from disk may be sealed, or behind what they hold.
   */
  async reach(level: AckLevel): Promise<void> {
    await (this.#established ??= this.#custody.reach(SURVIVABLE));
    await this.#custody.reach(level);
  }

  ended(): void {
    if (this.#hasEnded || this.fencedBy) return;
    this.#hasEnded = true;
    const ending = this.#custody.ended(this.core.length);
    this.#sendSoon();
    void this.#parts.archive
      .update(this.#runId, (known, save) => {
        if (known && !known.ending && !this.fencedBy) save({ ...known, ending });
      })
      .catch(() => undefined);
  }

  /** Call after keys have been destroyed, so that the witnesses drop their wraps too. */
  rekeyed(): void {
    this.#custody.rekeyed(this.#keyring());
    this.#parts.outbox.emit('stored', this.#runId, storedCore(this.#parts.store, this.#journal, 0));
    this.#sendSoon();
  }

  amended(amended: Credentials['amended']): void {
    this.#custody.amended(amended);
  }

  fence(reason: FreeholdError): void {
    if (this.fencedBy) return;
    this.fencedBy = reason;
    this.#custody.close(reason);
    this.onFenced();
  }

  async close(): Promise<void> {
    const blocks = [...this.#streams.values()].reduce((sum, { length }) => sum + length, this.core.length);
    if (this.#custody.isCertified)
      this.#parts.outbox.delivered(this.#runId, tenureIn(this.#run).id.epoch, blocks);
    else if (this.#isInOutbox) this.#parts.outbox.remind(this.#runId);
    this.#custody.close(new FreeholdError('SHUTTING_DOWN', 'The journal has been closed.'));
    await this.core.close();
  }

  async #store(
    core: Hypercore,
    own: OwnCore,
    blocks: { plain: Uint8Array; blobs: Uint8Array[] }[],
  ): Promise<number> {
    const { store, archive } = this.#parts;
    if (this.fencedBy) throw this.fencedBy;
    this.#enterOutbox();
    const from = core.length;
    for (const [offset, { blobs }] of blocks.entries())
      if (blobs.length > 0)
        archive.names.add(ownerOfOwn(own.writer.publicKey) + padded(from + offset), blobs);
    const { head, raw } = await store.append(
      core,
      blocks.map(({ plain }) => plain),
      own.writer,
    );
    const written = blocks.map(({ blobs }, offset) => ({ raw: raw[offset] as Uint8Array, blobs }));
    const stored = storedCore(store, own, core.length, { head, blocks: written });
    this.#custody.stored(stored, from);
    this.#parts.outbox.emit('stored', this.#runId, stored);
    return core.length;
  }

  #sendSoon(): void {
    this.#enterOutbox();
    // After the caller's own wait has begun, so that both go in one message.
    setImmediate(() => void this.#custody.reach({ type: 'local' }).catch(() => undefined));
  }

  #enterOutbox(): void {
    if (!this.#isInOutbox) this.#parts.outbox.add(this.#runId);
    this.#isInOutbox = true;
  }

  #keyring(): Keyring {
    return this.#parts.keyholder.wrap(this.#keys, tenureIn(this.#run).id, this.#parts.keyPair);
  }
}
