import { sameBytes } from './bytes.ts';
import {
  bool,
  encode,
  type Infer,
  oneOf,
  optional,
  set,
  sorted,
  struct,
  text,
  uint,
  versioned,
} from './codec.ts';
import { type Entry, entry as entryCodec, MAX_OPEN, type Op, type Operation, streamName } from './entry.ts';
import { digest, hash32 } from './hash.ts';
import { hlc, isAfter } from './hlc.ts';
import { correlationId as id } from './intent.ts';
import { hashManifest, runId, verifyManifest } from './manifest.ts';
import { ProtocolError } from './protocol-error.ts';
import { isLaterContract, worldContract } from './world-contract.ts';

const openStep = struct({ id, attempt: uint, running: bool });
const openSleep = struct({ id, wakeAtMs: uint });
const openHook = struct({ id, tokenHash: hash32 });
const openChild = struct({ id: runId, genesisKey: hash32 });
const openStream = struct({ id: streamName, coreKey: hash32 });
export const runStatus = oneOf('status', ['pending', 'running', 'completed', 'failed', 'cancelled']);
const byId = (item: { id: string }): string => item.id;

/** What a run's history comes to. It grows with open work only: everything settled is in `chain`. */
export const transcriptState = versioned(
  'transcript',
  1,
  struct({
    contract: text(64),
    manifestHash: hash32,
    epoch: uint,
    coreKey: hash32,
    /** How many entries have been folded. */
    seq: uint,
    clock: hlc,
    status: runStatus,
    /** Commits to every folded entry, and so to the timestamps that replay reads. */
    chain: hash32,
    /** The chain as it stood after `run.end`. */
    result: optional(hash32),
    steps: set(openStep, MAX_OPEN, byId),
    sleeps: set(openSleep, MAX_OPEN, byId),
    hooks: set(openHook, MAX_OPEN, byId),
    children: set(openChild, MAX_OPEN, byId),
    streams: set(openStream, MAX_OPEN, byId),
  }),
);
export type TranscriptState = Infer<typeof transcriptState>;
export type RunStatus = TranscriptState['status'];

/** Open work of one kind. Its methods throw before they change anything. */
class OpenSet<T extends { id: string }> {
  readonly #kind: string;
  readonly #items: Map<string, T>;

  constructor(kind: string, items: T[]) {
    this.#kind = kind;
    this.#items = new Map(items.map((item) => [item.id, { ...item }]));
  }

  assertClosed(key: string): void {
    if (this.#items.has(key))
      throw new ProtocolError('FOLD_DUPLICATE', `The ${this.#kind} ${key} is already open.`);
  }

  open(item: T): void {
    this.assertClosed(item.id);
    if (this.#items.size === MAX_OPEN) {
      throw new ProtocolError(
        'ENCODING_INVALID',
        `A run has at most ${MAX_OPEN} open at once of each ${this.#kind}.`,
      );
    }
    this.#items.set(item.id, item);
  }

  get(key: string): T {
    const item = this.#items.get(key);
    if (!item) throw new ProtocolError('FOLD_NOT_OPEN', `The ${this.#kind} ${key} is not open.`);
    return item;
  }

  close(key: string): void {
    this.#items.delete(this.get(key).id);
  }

  snapshot(): T[] {
    return sorted(this.#items.values(), byId).map((item) => ({ ...item }));
  }
}

const AFTER_END = new Set<Operation['type']>([
  'stream.open',
  'stream.close',
  'child.join',
  'manifest.ack',
  'epoch.open',
  'mirror.skip',
  'mirror.stamp',
]);

const outOfOrder = (reason: string): ProtocolError => new ProtocolError('FOLD_OUT_OF_ORDER', reason);

/** The fold: one transition for each entry type, and an error for everything else. */
export class Transcript {
  readonly #state: Omit<TranscriptState, 'steps' | 'sleeps' | 'hooks' | 'children' | 'streams'>;
  readonly #steps: OpenSet<Infer<typeof openStep>>;
  readonly #sleeps: OpenSet<Infer<typeof openSleep>>;
  readonly #hooks: OpenSet<Infer<typeof openHook>>;
  readonly #children: OpenSet<Infer<typeof openChild>>;
  readonly #streams: OpenSet<Infer<typeof openStream>>;

  /** Goes on from a snapshot. */
  constructor({ steps, sleeps, hooks, children, streams, ...state }: TranscriptState) {
    this.#state = state;
    this.#steps = new OpenSet('step', steps);
    this.#sleeps = new OpenSet('sleep', sleeps);
    this.#hooks = new OpenSet('hook', hooks);
    this.#children = new OpenSet('child', children);
    this.#streams = new OpenSet('stream', streams);
  }

  static start(first: Entry): Transcript {
    if (first.op.type !== 'run.start')
      throw outOfOrder(`A journal begins with run.start, not ${first.op.type}.`);
    verifyManifest(first.op.manifest);
    const { header, body } = first.op.manifest;
    return new Transcript({
      contract: body.contract,
      manifestHash: hashManifest(header),
      epoch: 0,
      coreKey: header.genesisKey,
      seq: 1,
      clock: first.at,
      status: 'pending',
      chain: digest('chain start', encode(entryCodec, first)),
      result: null,
      steps: [],
      sleeps: [],
      hooks: [],
      children: [],
      streams: [],
    });
  }

  /** The fields that cost nothing to read. */
  get current(): Readonly<
    Pick<TranscriptState, 'contract' | 'epoch' | 'coreKey' | 'seq' | 'clock' | 'status' | 'manifestHash'>
  > {
    return this.#state;
  }

  /** Folds one entry, or throws and stays as it was. */
  apply(entry: Entry): void {
    const { at, op } = entry;
    const encoded = encode(entryCodec, entry);
    if (op.type === 'transcript.commit') return;
    const state = this.#state;
    if (!isAfter(at, state.clock)) {
      throw new ProtocolError(
        'FOLD_CLOCK_REGRESSED',
        `This ${op.type} is not later than the entry before it.`,
      );
    }
    if (state.result && !this.#mayFollowEnd(op)) {
      throw new ProtocolError('FOLD_AFTER_END', `The run has ended, so ${op.type} cannot follow.`);
    }
    this.#transition(op);
    state.seq++;
    state.clock = at;
    state.chain = worldContract(state.contract).link(state.chain, encoded);
    if (op.type === 'run.end') state.result = state.chain;
  }

  snapshot(): TranscriptState {
    return {
      ...this.#state,
      steps: this.#steps.snapshot(),
      sleeps: this.#sleeps.snapshot(),
      hooks: this.#hooks.snapshot(),
      children: this.#children.snapshot(),
      streams: this.#streams.snapshot(),
    };
  }

  /** By default under the contract in force. */
  hash(contract = this.#state.contract): Uint8Array {
    return worldContract(contract).hashState(encode(transcriptState, { ...this.snapshot(), contract }));
  }

  /** Goes on under a later contract. */
  bridge(contract: string): void {
    if (!isLaterContract(contract, this.#state.contract))
      throw outOfOrder(`A bridge leads to a later contract than ${this.#state.contract}.`);
    this.#state.contract = contract;
  }

  /** Effects already under way are still recorded, streams drain, and custody still changes hands. */
  #mayFollowEnd(op: Operation): boolean {
    if (op.type === 'step.end' || op.type === 'step.error') return this.#steps.get(op.id).running;
    return AFTER_END.has(op.type);
  }

  #transition(op: Exclude<Operation, Op<'transcript.commit'>>): void {
    const state = this.#state;
    switch (op.type) {
      case 'run.start':
        throw outOfOrder('A run starts only once.');
      case 'run.begin':
        if (state.status !== 'pending') throw outOfOrder('A run begins only once.');
        state.status = 'running';
        return;
      case 'run.end':
        state.status = op.outcome.type;
        return;
      case 'step.call':
        return this.#steps.open({ id: op.id, attempt: 0, running: false });
      case 'step.begin': {
        // A running step may begin again: that is how a half-fired one is recovered.
        const step = this.#steps.get(op.id);
        if (op.attempt !== step.attempt + 1) {
          throw outOfOrder(`Attempt ${op.attempt} of ${op.id} cannot follow attempt ${step.attempt}.`);
        }
        step.attempt++;
        step.running = true;
        return;
      }
      case 'step.end':
        return this.#steps.close(op.id);
      case 'step.error':
        if (op.willRetry) this.#steps.get(op.id).running = false;
        else this.#steps.close(op.id);
        return;
      case 'sleep.begin':
        return this.#sleeps.open({ id: op.id, wakeAtMs: op.wakeAtMs });
      case 'sleep.end':
        return this.#sleeps.close(op.id);
      case 'hook.await':
        return this.#hooks.open({ id: op.id, tokenHash: op.tokenHash });
      case 'hook.conflict':
        return this.#hooks.assertClosed(op.id);
      case 'hook.receive':
        // The hook stays open, since it may receive many payloads.
        this.#hooks.get(op.id);
        return;
      case 'hook.dispose':
        return this.#hooks.close(op.id);
      case 'attributes.set':
      case 'mirror.begin':
      case 'mirror.skip':
      case 'mirror.stamp':
      case 'mirror.end':
        return;
      case 'stream.open':
        return this.#streams.open({ id: op.name, coreKey: op.coreKey });
      case 'stream.close':
        return this.#streams.close(op.name);
      case 'child.spawn':
        return this.#children.open({ id: op.runId, genesisKey: op.genesisKey });
      case 'child.join':
        return this.#children.close(op.runId);
      case 'manifest.ack':
        if (!sameBytes(op.previous, state.manifestHash)) {
          throw outOfOrder('This amendment does not follow the manifest in force.');
        }
        state.manifestHash = op.chainHead;
        return;
      case 'epoch.open':
        return this.#openEpoch(op);
      default:
        return op satisfies never;
    }
  }

  /** A successor cannot append to its predecessor's cores, so every open stream is cut with the epoch. */
  #openEpoch(op: Op<'epoch.open'>): void {
    const state = this.#state;
    if (op.epoch !== state.epoch + 1 || !sameBytes(op.closed.coreKey, state.coreKey)) {
      throw outOfOrder(`Epoch ${op.epoch} does not close the current epoch, ${state.epoch}.`);
    }
    const open = this.#streams.snapshot();
    if (open.length !== op.streams.length || open.some((stream, i) => stream.id !== op.streams[i]?.name)) {
      throw outOfOrder(`Epoch ${op.epoch} does not cut exactly the streams that are open.`);
    }
    for (const stream of open) this.#streams.close(stream.id);
    state.epoch = op.epoch;
    state.coreKey = op.coreKey;
  }
}
