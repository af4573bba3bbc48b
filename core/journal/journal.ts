import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { Rounds } from '../node/rounds.ts';
import type { Assents } from '../protocol/acts/assents.ts';
import type { Composer } from '../protocol/composer.ts';
import type { Entry, Operation } from '../protocol/entry.ts';
import type { AckLevel, Manifest, Policy, Vm } from '../protocol/manifest.ts';
import type { Timer } from '../protocol/timer.ts';
import type { Transcript } from '../protocol/transcript.ts';
import type { Chain } from './chain.ts';
import { SURVIVABLE } from './custody.ts';
import type { EpochWriter } from './epoch-writer.ts';
import type { Halt } from './findings.ts';
import type { Sealer } from './sealer.ts';

/** How long an entry that nobody waits for is held back, so that it may share the next one's commit. */
const LINGER_MS = 5;
/** The same between two steps, when the next entry is sure to come but may be queued behind other runs. */
const BETWEEN_STEPS_MS = 1000;

export interface JournalParts {
  assents: Assents;
  keys: RunKeys;
  sealer: Sealer;
  chain: Chain;
  composer: Composer;
  vm: Vm;
  halt?: Halt | undefined;
  /** Undefined for a copy of another executor's run, which is only read. */
  writer: EpochWriter | undefined;
  /** How many entries the cores hold. */
  stored: number;
  /** Sees each appended entry, in order and before it is durable. */
  onEntry: (entry: Entry) => void;
}

/** One run's log. Appending is immediate; nothing may leave before `durable` resolves. */
export class Journal {
  readonly manifest: Manifest;
  /** What the run awaits from other parties, and its terms as they stand. */
  readonly assents: Assents;
  readonly keys: RunKeys;
  readonly sealer: Sealer;
  readonly chain: Chain;
  /** The engine that advances the run in this epoch. */
  readonly vm: Vm;
  readonly halt: Halt | undefined;
  /** Whether the run's end leaves something to be done, for which it would still need a successor. */
  owesAfterEnd: () => boolean = () => false;
  /** The earliest timer after the entries so far, or undefined if the witnesses need not be told. */
  nextTimer: () => Timer | null | undefined = () => undefined;
  /** Set ahead of a handoff, which keeps only what the witnesses have. */
  isLeaving = false;
  readonly #writer: EpochWriter | undefined;
  readonly #composer: Composer;
  readonly #onEntry: (entry: Entry) => void;
  readonly #rounds = new Rounds(() => this.#write());
  /** How many entries have been handed to the store, and how many of those are on disk. */
  #taken: number;
  #written: number;
  #linger: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(parts: JournalParts) {
    this.manifest = parts.assents.manifest;
    this.assents = parts.assents;
    this.keys = parts.keys;
    this.sealer = parts.sealer;
    this.chain = parts.chain;
    this.vm = parts.vm;
    this.halt = parts.halt;
    this.#writer = parts.writer;
    this.#composer = parts.composer;
    this.#onEntry = parts.onEntry;
    this.#taken = this.#written = parts.stored;
  }

  get runId(): string {
    return this.manifest.header.runId;
  }

  get policy(): Policy {
    return this.assents.charter.policy;
  }

  get transcript(): Pick<Transcript, 'current' | 'hash'> {
    return this.#composer.transcript;
  }

  get length(): number {
    return this.#composer.position;
  }

  /** False once the epoch is known to be sealed, and for another executor's run. */
  get isLed(): boolean {
    return this.#writer !== undefined && !this.#writer.fencedBy;
  }

  /** Whether it is another executor's run. */
  get isCopy(): boolean {
    return this.#writer === undefined;
  }

  /** Throws unless this node may extend the run. */
  get writer(): EpochWriter {
    if (this.#writer && this.isLed) return this.#writer;
    throw this.#refusal();
  }

  append(op: Operation, wallMs = Date.now()): void {
    if (!this.isLed) throw this.#refusal();
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    this.assents.check(op);
    const entry = this.#composer.add(op, wallMs);
    this.assents.observe(op);
    this.#linger ??= setTimeout(() => this.flush(), LINGER_MS);
    this.#onEntry(entry);
  }

  /** Holds back the entries that nobody waits for until the next commit, or until `flush`. */
  expectMore(): void {
    if (!this.#linger) return;
    clearTimeout(this.#linger);
    this.#linger = setTimeout(() => this.flush(), BETWEEN_STEPS_MS);
  }

  /** Starts on what is held back. A failure is reported to the node's health, and reaches whoever waits next. */
  flush(): void {
    if (this.#linger) void this.durable().catch(() => undefined);
  }

  /** Puts the next `count` operations in one block, if they are appended without an await between them. */
  reserve(count: number): void {
    this.#composer.reserve(count);
  }

  /** Resolves once every entry appended so far is durable, by default at the run's own level. */
  async durable(level: AckLevel = this.policy.ack): Promise<void> {
    await this.#onDisk();
    await this.#writer?.reach(level);
    if (this.isLeaving) await this.#writer?.reach(SURVIVABLE);
  }

  /** Tells the witnesses that the run needs no successor, if that is so and its end is on disk. */
  noteEnd(): void {
    const { status } = this.transcript.current;
    const hasEnded = status !== 'pending' && status !== 'running';
    if (hasEnded && this.length === this.#written && !this.owesAfterEnd()) this.#writer?.ended();
  }

  /** Resolves once the witnesses have been told that this is the earliest timer, or of a later block. */
  async noteTimer(timer: Timer | null): Promise<void> {
    // A block that is on its way will carry its own note.
    if (this.length === this.#written) this.writer.owes(timer);
    await this.durable(SURVIVABLE);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    try {
      await this.#onDisk();
    } finally {
      await this.#writer?.close();
    }
  }

  #refusal(): FreeholdError {
    return (
      this.#writer?.fencedBy ??
      new FreeholdError('RUN_ENDED', `${this.runId} has ended, and its executor is away.`)
    );
  }

  #onDisk(): Promise<void> {
    return this.length > this.#taken ? this.#rounds.request() : this.#rounds.latest;
  }

  async #write(): Promise<void> {
    clearTimeout(this.#linger);
    this.#linger = undefined;
    const length = (this.#taken = this.length);
    const timer = this.nextTimer();
    await this.writer.append(this.#composer.take());
    this.#written = length;
    if (timer !== undefined) this.#writer?.owes(timer);
    // Standbys take the note for proof that the end is durable, which a certificate alone is not at this level.
    if (this.policy.ack.type !== 'finalized') this.noteEnd();
  }
}
