import type { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { fromHex, sameBytes, toHex } from '../protocol/bytes.ts';
import { checkpointIn, type FinalCheckpoint } from '../protocol/checkpoint/certificate.ts';
import { ACKNOWLEDGMENT, type Acknowledgment } from '../protocol/coordination-events.ts';
import { type Credentials, tenureIn } from '../protocol/dossier.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import { bytesIn, isPageFull, type Page } from '../protocol/page.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { ackThreshold } from '../protocol/roster.ts';
import type { AskOptions, Circle } from './circle.ts';
import { MAX_PAGES_PER_SHIPMENT, type Receipt, type Shipment } from './messages.ts';

const RETRY_MS = 250;
/** A holder fetches a page's blobs before it answers. */
export const BLOB_DEADLINE_MS = 300_000;
/** From where the holder says, and then from the beginning. */
const MAX_RESTARTS_PER_CORE = 2;

/** A core of the epoch, as far as it is on the sender's disk. */
export interface Outgoing {
  signer: Uint8Array;
  warrant: Uint8Array | null;
  length: number;
  /** From `start` towards `length`. With nothing between them, just the head. */
  page(start: number): Promise<Page>;
}

/** Holders outside the circle. They count as replicas, and nothing else that they say is believed. */
export interface Custodians {
  readonly peers: PeerId[];
  isLinked(peer: PeerId): boolean;
  hold(peer: PeerId, shipment: Shipment, options: AskOptions): Promise<Receipt>;
}

export interface DispatchOptions {
  credentials: Credentials;
  wantsVote: boolean;
  /** The checkpoint from which the sender reads the run, if it has pruned it. */
  base(): Promise<FinalCheckpoint | null>;
  /** Who is sent it beside the witnesses. The others follow those in their own time. */
  reach?(credentials: Credentials): { standbys: boolean; custodians: boolean };
  custodians?: Custodians | undefined;
  /** Sees every member's receipt but `behind`, with the number of blocks on offer. */
  onReceipt?(receipt: Receipt, from: PeerId, blocks: number): void;
  /** A member has pruned a core to beyond what is on offer of it. */
  onOutrun?(): void;
}

/** How many must hold it: witnesses enough for a certificate, or this many members and custodians. */
export type Holders = 'threshold' | number;

interface Destination {
  /** The last offer that it has taken whole, and the witness set under which it did. */
  taken?: { offer: number; witnessSet: Uint8Array };
  /** How much of each core it has, by signer. */
  lengths: Map<string, number>;
  isBusy: boolean;
}

interface Waiter {
  offer: number;
  holders: Holders;
  resolve(): void;
  reject(error: FreeholdError): void;
}

/** Puts one epoch of one run on the witnesses, and keeps at it until enough of them have it or it is closed. */
export class Dispatch {
  readonly #circle: Circle;
  readonly #options: DispatchOptions;
  readonly #cores = new Map<string, Outgoing>();
  /** How much of each core a holder is taken to have, until it says otherwise. */
  readonly #starts = new Map<string, number>();
  readonly #destinations = new Map<PeerId, Destination>();
  /** The last offer that each number of holders is known to have. */
  readonly #reached = new Map<Holders, number>();
  #waiters: Waiter[] = [];
  #credentials: Credentials;
  #notes: Pick<Shipment, 'ending' | 'timerNote'> = { ending: null, timerNote: null };
  #offer = 1;
  #stopRetry: (() => void) | undefined;
  #closedBy: FreeholdError | undefined;

  constructor(circle: Circle, options: DispatchOptions) {
    this.#circle = circle;
    this.#options = options;
    this.#credentials = options.credentials;
  }

  get credentials(): Credentials {
    return this.#credentials;
  }

  get cores(): Outgoing[] {
    return [...this.#cores.values()];
  }

  /** The blocks before `from` have been offered in the past. */
  offer(core: Outgoing, from = core.length): void {
    const name = toHex(core.signer);
    if (!this.#cores.has(name)) this.#starts.set(name, from);
    this.#cores.set(name, core);
    this.#offer++;
  }

  amend({ credentials, ...notes }: Partial<Pick<Shipment, 'credentials' | 'ending' | 'timerNote'>>): void {
    this.#credentials = credentials ?? this.#credentials;
    this.#notes = { ...this.#notes, ...notes };
    this.#offer++;
  }

  has(holders: Holders): boolean {
    return (this.#reached.get(holders) ?? 0) >= this.#offer;
  }

  /** Resolves once they have all that has been offered so far. Only closing makes it give up. */
  reach(holders: Holders): Promise<void> {
    if (this.#closedBy) return Promise.reject(this.#closedBy);
    if (this.has(holders)) return Promise.resolve();
    return new Promise((resolve, reject) => {
      this.#waiters.push({ offer: this.#offer, holders, resolve, reject });
      this.#review();
      this.send();
    });
  }

  /** Starts on whoever lacks something. A witness that is down catches up from the others when it returns. */
  send(): void {
    const circle = this.#circle;
    if (this.#closedBy || circle.isClosed) return;
    const { custodians } = this.#options;
    const reach = this.#options.reach?.(this.#credentials);
    const countsReplicas = this.#waiters.some(({ holders }) => holders !== 'threshold');
    const targets = [
      ...(reach?.standbys || countsReplicas
        ? circle.holders.filter((peer) => peer !== circle.self)
        : circle.witnesses),
      ...(reach?.custodians || countsReplicas ? (custodians?.peers ?? []) : []),
    ];
    for (const peer of targets) {
      const destination = this.#destinations.get(peer) ?? { lengths: new Map(), isBusy: false };
      this.#destinations.set(peer, destination);
      if (!destination.isBusy && (circle.isConnected(peer) || custodians?.isLinked(peer)))
        void this.#keepSending(peer, destination);
    }
    if (this.#stopRetry || (this.#waiters.length === 0 && (targets.length === 0 || this.has('threshold'))))
      return;
    this.#stopRetry = circle.clock.after(RETRY_MS, () => {
      this.#stopRetry = undefined;
      if (this.#waiters.length > 0 || !this.has('threshold')) this.send();
    });
  }

  close(reason: FreeholdError): void {
    this.#closedBy ??= reason;
    this.#stopRetry?.();
    for (const waiter of this.#waiters.splice(0)) waiter.reject(reason);
  }

  #offerTakenBy({ taken }: Destination): number {
    return taken && sameBytes(taken.witnessSet, this.#circle.witnessSet) ? taken.offer : 0;
  }

  async #keepSending(peer: PeerId, destination: Destination): Promise<void> {
    destination.isBusy = true;
    try {
      while (!this.#closedBy && this.#offerTakenBy(destination) < this.#offer) {
        const taken = { offer: this.#offer, witnessSet: this.#circle.witnessSet };
        // A vote under another witness set says nothing now, so every head is shown again.
        const showsAll = this.#offerTakenBy(destination) === 0;
        if (!(await this.#sendAll(peer, destination, showsAll, taken.witnessSet))) return;
        destination.taken = taken;
        this.#review();
      }
    } catch (error) {
      this.#circle.note('Sending a journal', error);
    } finally {
      destination.isBusy = false;
    }
  }

  /** The journal goes last, so that no holder has an entry without the chunks that it names. */
  async #sendAll(
    peer: PeerId,
    { lengths }: Destination,
    showsAll: boolean,
    witnessSet: Uint8Array,
  ): Promise<boolean> {
    const base = await this.#options.base();
    const floor = base && checkpointIn(base).head;
    const floorOf = ({ signer }: Outgoing): number =>
      floor && sameBytes(floor.signer, signer) ? floor.length : 0;
    const heldOf = ({ signer }: Outgoing): number =>
      lengths.get(toHex(signer)) ?? this.#starts.get(toHex(signer)) ?? 0;
    const { cores, credentials } = this;
    const shipment = { credentials, ...this.#notes, wantsVote: this.#options.wantsVote };
    const queue = cores
      .filter(
        (core) =>
          core.length > 0 && (showsAll || !lengths.has(toHex(core.signer)) || heldOf(core) < core.length),
      )
      .sort((a, b) => Number(!a.warrant) - Number(!b.warrant));
    let restarts = MAX_RESTARTS_PER_CORE * queue.length;
    do {
      const pages = await nextPages(queue, (core) => Math.max(heldOf(core), floorOf(core)));
      const mayLackBase = showsAll || queue.some((core) => heldOf(core) < floorOf(core));
      const receipt = await this.#ship(
        peer,
        { ...shipment, base: mayLackBase ? base : null, pages },
        witnessSet,
      );
      if (receipt.type === 'behind') {
        const isOutrun = receipt.length > (this.#cores.get(toHex(receipt.signer))?.length ?? Infinity);
        if (isOutrun && this.#circle.member(peer)) this.#options.onOutrun?.();
        if (isOutrun || restarts-- === 0) return false;
        lengths.set(toHex(receipt.signer), receipt.length);
        continue;
      }
      if (this.#circle.member(peer))
        this.#options.onReceipt?.(
          receipt,
          peer,
          this.cores.reduce((sum, { length }) => sum + length, 0),
        );
      if (receipt.type === 'refused') return false;
      for (const { page } of pages) {
        lengths.set(toHex(page.head.signer), page.head.length);
        if (page.head.length === queue[0]?.length) queue.shift();
      }
    } while (queue.length > 0 && !this.#closedBy);
    return !this.#closedBy;
  }

  async #ship(peer: PeerId, shipment: Shipment, witnessSet: Uint8Array): Promise<Receipt> {
    const circle = this.#circle;
    const hasBlobs =
      shipment.base !== null ||
      shipment.pages.some(({ page }) => page.blocks.some(({ blobs }) => blobs.length > 0));
    // Every creation names its bundle, which is nearly always there already.
    const isCreation =
      !shipment.credentials.last && shipment.pages.every(({ page }) => page.head.length === 1);
    const options = hasBlobs ? { deadlineMs: BLOB_DEADLINE_MS, isAlone: !isCreation } : {};
    const { custodians } = this.#options;
    if (custodians && !circle.member(peer)) return custodians.hold(peer, shipment, options);
    const receipt = await circle.ask(peer, 'hold', shipment, options);
    const isVote = receipt.type === 'taken' && shipment.wantsVote && circle.member(peer)?.role === 'witness';
    if (!isVote || !sameBytes(witnessSet, circle.witnessSet)) return receipt;
    const isSigned = ({ page }: Shipment['pages'][number], index: number): boolean => {
      const signature = receipt.signatures[index];
      const statement = acknowledgmentOf(shipment.credentials, witnessSet, page.head);
      return signature !== undefined && ACKNOWLEDGMENT.isSigned(statement, fromHex(peer), signature);
    };
    return circle.trusting(peer, () => {
      if (shipment.pages.every(isSigned)) return receipt;
      throw new ProtocolError('SIGNATURE_INVALID', 'The acknowledgment is not signed by its witness.');
    });
  }

  /** The last offer that so many of `peers` have taken. */
  #offerAt(count: number, peers: PeerId[]): number {
    const offers = [...this.#destinations]
      .filter(([peer]) => peers.includes(peer))
      .map(([, destination]) => this.#offerTakenBy(destination));
    return offers.sort((a, b) => b - a)[count - 1] ?? 0;
  }

  #offerAtThreshold(): number {
    const { witnesses, roster } = this.#circle;
    const { leaver } = roster;
    const { faultyWitnesses } = this.#credentials.signed.header.policy;
    const offer = this.#offerAt(ackThreshold(witnesses.length, faultyWitnesses), witnesses);
    if (!leaver || this.#options.wantsVote) return offer;
    // The threshold may need the leaver, which takes nothing and cannot go until this history has closed its epoch.
    const staying = witnesses.filter((witness) => witness !== toHex(leaver));
    return Math.max(offer, this.#offerAt(staying.length, staying));
  }

  #review(): void {
    for (const holders of new Set<Holders>(['threshold', ...this.#waiters.map((waiter) => waiter.holders)])) {
      const offer =
        holders === 'threshold'
          ? this.#offerAtThreshold()
          : this.#offerAt(holders, [...this.#destinations.keys()]);
      this.#reached.set(holders, Math.max(this.#reached.get(holders) ?? 0, offer));
    }
    const isServed = ({ offer, holders }: Waiter): boolean => (this.#reached.get(holders) ?? 0) >= offer;
    for (const waiter of this.#waiters) if (isServed(waiter)) waiter.resolve();
    this.#waiters = this.#waiters.filter((waiter) => !isServed(waiter));
  }
}

/** Pages of the cores at the front of the queue, up to the first that has more to come. */
async function nextPages(queue: Outgoing[], heldOf: (core: Outgoing) => number): Promise<Shipment['pages']> {
  const pages: Shipment['pages'] = [];
  let bytes = 0;
  for (const core of queue.slice(0, MAX_PAGES_PER_SHIPMENT)) {
    const page = await core.page(Math.min(heldOf(core), core.length));
    pages.push({ page, warrant: core.warrant });
    bytes += bytesIn(page.blocks);
    if (page.head.length < core.length || isPageFull(0, bytes)) break;
  }
  return pages;
}

export function acknowledgmentOf(run: Credentials, witnessSet: Uint8Array, head: SignedHead): Acknowledgment {
  const { length, treeHash } = head;
  return { epoch: tenureIn(run).id, witnessSet, cut: { coreKey: coreKeyOf(head.signer), length, treeHash } };
}
