import { sorted } from './codec.ts';
import { type Commit, type Entry, intentOf, MAX_COMMIT_ENTRIES, type Op, type Operation } from './entry.ts';
import { HLC_ZERO, tick } from './hlc.ts';
import type { Intent } from './intent.ts';
import type { Vm } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { Transcript } from './transcript.ts';
import { isLaterContract } from './world-contract.ts';

/** The most operations in one `add`. Each may bring a commitment, and together they fit one commit. */
export const MAX_ATOMIC_OPERATIONS = MAX_COMMIT_ENTRIES / 2;

/** The writer's side of an Audit: stamps and folds operations, commits to their intents, and packs commits. */
export class Composer {
  readonly transcript: Transcript;
  readonly #vm: Vm;
  readonly #contract: string;
  #position: number;
  #commits: Commit[] = [];
  /** Still open to more intents, since nothing that could cause a new call has been folded after it. */
  #commitment: Op<'transcript.commit'> | undefined;

  /** A run on an earlier contract than `contract` is bridged to it at its next call. */
  constructor(transcript: Transcript, position: number, vm: Vm, contract = transcript.current.contract) {
    this.transcript = transcript;
    this.#contract = contract;
    this.#position = position;
    this.#vm = vm;
  }

  static start(op: Op<'run.start'>, wallMs: number): { composer: Composer; first: Entry } {
    const first: Entry = { at: tick(HLC_ZERO, wallMs), op };
    const composer = new Composer(Transcript.start(first), 0, op.manifest.body.vm);
    composer.#push(composer.#commitWithRoomFor(1), first);
    return { composer, first };
  }

  /** How many entries the canonical stream has, counting those not yet taken. */
  get position(): number {
    return this.#position;
  }

  /** Adds an operation, or throws and adds nothing. */
  add(op: Operation, wallMs: number): Entry {
    if (op.type === 'epoch.open' || op.type === 'transcript.commit') {
      throw new ProtocolError('FOLD_OUT_OF_ORDER', `${op.type} is derived, and cannot be appended.`);
    }
    const entry: Entry = { at: tick(this.transcript.current.clock, wallMs), op };
    const intent = intentOf(op);
    if (intent && isLaterContract(this.#contract, this.transcript.current.contract)) this.#bridge(entry);
    const commit = this.#commitWithRoomFor(2);
    const commitment = intent && this.#commitmentFor(intent);
    this.transcript.apply(entry);

    if (commitment) {
      if (commitment !== this.#commitment) this.#push(commit, { at: entry.at, op: commitment });
      commitment.intents.push(intent);
    }
    const callsGoOn = op.type === 'step.call' || op.type === 'sleep.begin' || op.type === 'step.begin';
    this.#commitment = callsGoOn ? (commitment ?? this.#commitment) : undefined;
    this.#push(commit, entry);
    return entry;
  }

  /** Makes sure that the next `count` operations share a commit. */
  reserve(count: number): void {
    this.#commitWithRoomFor(2 * count + Number(this.#contract !== this.transcript.current.contract));
  }

  /** Hands over everything added since the last call. */
  take(): Commit[] {
    const commits = this.#commits.filter(({ entries }) => entries.length > 0);
    this.#commits = [];
    this.#commitment = undefined;
    for (const { op } of commits.flatMap(({ entries }) => entries)) {
      if (op.type === 'transcript.commit') op.intents = sorted(op.intents, ({ id }) => id);
    }
    return commits;
  }

  /** The open commitment or a new one. Calls of two kinds may share an id, which one set of intents cannot hold. */
  #commitmentFor({ id }: Intent): Op<'transcript.commit'> {
    const open = this.#commitment;
    return open?.intents.every((declared) => declared.id !== id) ? open : this.#newCommitment();
  }

  /** A commitment of its own, which stands even if the call that brought it is refused. */
  #bridge({ at }: Entry): void {
    const bridge = { contract: this.#contract, stateHash: this.transcript.hash(this.#contract) };
    this.#push(this.#commitWithRoomFor(3), { at, op: { ...this.#newCommitment(), bridge } });
    this.transcript.bridge(bridge.contract);
  }

  #newCommitment(): Op<'transcript.commit'> {
    const { seq } = this.transcript.current;
    return {
      type: 'transcript.commit',
      seq,
      stateHash: this.transcript.hash(),
      intents: [],
      vm: this.#vm,
      bridge: null,
    };
  }

  #commitWithRoomFor(count: number): Commit {
    const last = this.#commits.at(-1);
    if (last && last.entries.length + count <= MAX_COMMIT_ENTRIES) return last;
    const next: Commit = { position: this.#position, entries: [] };
    this.#commits.push(next);
    this.#commitment = undefined;
    return next;
  }

  #push(commit: Commit, entry: Entry): void {
    commit.entries.push(entry);
    this.#position++;
  }
}
