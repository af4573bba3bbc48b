import type Hypercore from 'hypercore';
import { journalSigner, type RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { Rounds } from '../node/rounds.ts';
import { encode } from '../protocol/codec.ts';
import type { Composer } from '../protocol/composer.ts';
import { commit, type Entry, type Operation } from '../protocol/entry.ts';
import type { Manifest, Vm } from '../protocol/manifest.ts';
import type { KeyPair } from '../protocol/signature.ts';
import type { Transcript } from '../protocol/transcript.ts';
import type { Sealer } from './sealer.ts';
import type { Store } from './store.ts';

/** How long an entry that nobody waits for is held back, so that it may share the next one's commit. */
const LINGER_MS = 5;

export interface JournalParts {
  store: Store;
  core: Hypercore;
  manifest: Manifest;
  keys: RunKeys;
  sealer: Sealer;
  composer: Composer;
  /** How many entries the core holds. */
  stored: number;
  /** Sees each appended entry, in order and before it is durable. */
  onEntry: (entry: Entry) => void;
}

/** One run's log, open for writing. Appending is immediate; nothing may leave before `durable` resolves. */
export class Journal {
  readonly manifest: Manifest;
  readonly vm: Vm;
  readonly keys: RunKeys;
  readonly sealer: Sealer;
  readonly core: Hypercore;
  readonly #store: Store;
  readonly #composer: Composer;
  readonly #onEntry: (entry: Entry) => void;
  readonly #rounds = new Rounds(() => this.#write());
  #signer: KeyPair | undefined;
  /** How many entries have been handed to the store. */
  #taken: number;
  #linger: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(parts: JournalParts) {
    this.manifest = parts.manifest;
    this.vm = parts.manifest.body.vm;
    this.keys = parts.keys;
    this.sealer = parts.sealer;
    this.core = parts.core;
    this.#store = parts.store;
    this.#composer = parts.composer;
    this.#onEntry = parts.onEntry;
    this.#taken = parts.stored;
  }

  get runId(): string {
    return this.manifest.header.runId;
  }

  get transcript(): Pick<Transcript, 'current' | 'hash'> {
    return this.#composer.transcript;
  }

  get length(): number {
    return this.#composer.position;
  }

  /** The keys with which this node extends the current epoch. */
  get writerKeys(): { structure: Uint8Array; writer: Uint8Array } {
    const { structure, writer } = this.keys[this.transcript.current.epoch] ?? {};
    if (structure && writer) return { structure, writer };
    throw new FreeholdError('KEY_UNAVAILABLE', `This node holds no key that extends ${this.runId}.`);
  }

  append(op: Operation): void {
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    const entry = this.#composer.add(op, Date.now());
    // A failure has been reported to the node's health, and reaches whoever waits next.
    this.#linger ??= setTimeout(() => void this.durable().catch(() => undefined), LINGER_MS);
    this.#onEntry(entry);
  }

  /** Puts the next `count` operations in one block, if they are appended without an await between them. */
  reserve(count: number): void {
    this.#composer.reserve(count);
  }

  /** Resolves once every entry appended so far is on disk. */
  durable(): Promise<void> {
    return this.length > this.#taken ? this.#rounds.request() : this.#rounds.latest;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    try {
      await this.durable();
    } finally {
      await this.core.close();
    }
  }

  async #write(): Promise<void> {
    clearTimeout(this.#linger);
    this.#linger = undefined;
    this.#taken = this.length;
    const blocks = this.#composer.take().map((each) => encode(commit, each));
    await this.#store.append(this.core, blocks, (this.#signer ??= journalSigner(this.writerKeys.writer)));
  }
}
