import { EventEmitter } from 'node:events';
import type { Disk } from '../journal/disk.ts';
import type { Table } from '../journal/tables.ts';
import { type Clock, pause } from '../node/clock.ts';
import { FreeholdError, messageOf } from '../node/errors.ts';
import type { Logger } from '../node/node.ts';
import type { PeerId, Peers } from '../node/peers.ts';
import { toHex } from '../protocol/bytes.ts';
import { type Codec, decode, encode, versioned } from '../protocol/codec.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import {
  type CertifiedRoster,
  finalityQuorum,
  type Member,
  memberOf,
  type Role,
  type Roster,
  rosterChain,
  verifyRosters,
  witnessSetOf,
} from '../protocol/roster.ts';
import type { KeyPair } from '../protocol/signature.ts';
import { Batches } from './batches.ts';
import { type Answer, CALLS, type Method, type Request } from './messages.ts';
import { type Counting, poll } from './poll.ts';

export const CALL_DEADLINE_MS = 10_000;
const CHAIN = 'chain';

const rostersOn = (disk: Disk): Table<CertifiedRoster[]> =>
  disk.table('rosters', versioned('roster chain', 1, rosterChain));

export interface CircleParts {
  id: Uint8Array;
  keyPair: KeyPair;
  peers: Peers;
  disk: Disk;
  clock: Clock;
  log: Logger;
}

export interface AskOptions {
  deadlineMs?: number;
  isAlone?: boolean;
}

export type PollOptions<A> = AskOptions & Counting<A>;

/** This node's place in its circle: who the members are, and typed calls to them. */
export class Circle extends EventEmitter<{ change: [] }> {
  readonly id: Uint8Array;
  readonly keyPair: KeyPair;
  readonly peers: Peers;
  readonly disk: Disk;
  readonly clock: Clock;
  readonly log: Logger;
  readonly #batches: Batches;
  readonly #stored: Table<CertifiedRoster[]>;
  #rosters: CertifiedRoster[] = [];
  #witnesses: PeerId[] = [];
  #members = new Map<PeerId, Member>();
  #isClosed = false;

  private constructor(parts: CircleParts) {
    super();
    this.setMaxListeners(0);
    ({ id: this.id, keyPair: this.keyPair, peers: this.peers } = parts);
    ({ disk: this.disk, clock: this.clock, log: this.log } = parts);
    this.#stored = rostersOn(parts.disk);
    this.#batches = new Batches(parts.peers, parts.clock, {
      count: () => this.#rosters.length,
      catchUp: (peer, method) => (method === 'rosters' ? Promise.resolve() : this.swapRosters(peer)),
    });
  }

  /** For the disk of a founder whose rosters go on from those of another circle. */
  static begin(disk: Disk, chain: CertifiedRoster[]): void {
    rostersOn(disk).put(CHAIN, chain);
  }

  /** `first` is the founder's roster, which a node that joins learns from its peers. */
  static async open(parts: CircleParts, first?: CertifiedRoster): Promise<Circle> {
    const circle = new Circle(parts);
    circle.#use((await circle.#stored.get(CHAIN)) ?? (first ? [first] : []));
    circle.serve('rosters', async (theirs) => {
      await circle.adopt(theirs);
      return circle.#rosters;
    });
    const greet = (peer: PeerId): void => {
      if (circle.isConnected(peer)) void circle.swapRosters(peer);
      circle.emit('change');
    };
    parts.peers.onChange(greet);
    parts.peers.connected().forEach(greet);
    return circle;
  }

  get self(): PeerId {
    return this.peers.self;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  get rosters(): CertifiedRoster[] {
    return this.#rosters;
  }

  get roster(): Roster {
    const roster = this.#rosters.at(-1)?.roster;
    if (!roster) throw new FreeholdError('NOT_A_MEMBER', 'This node has not reached its circle yet.');
    return roster;
  }

  get witnessSet(): Uint8Array {
    return witnessSetOf(this.roster);
  }

  get witnesses(): PeerId[] {
    return [...this.#witnesses];
  }

  /** The members whose disks count towards durability. An indexer's is a cache. */
  get holders(): PeerId[] {
    return [...this.#members].filter(([, { role }]) => role !== 'indexer').map(([id]) => id);
  }

  /** Whether this node has been removed. */
  get isFormer(): boolean {
    return this.#rosters.at(-1)?.roster.former.some(({ key }) => toHex(key) === this.self) ?? false;
  }

  get hasQuorum(): boolean {
    const { witnesses } = this;
    const reached = witnesses.filter((witness) => this.isConnected(witness)).length;
    return witnesses.length === 0 || reached >= finalityQuorum(witnesses.length);
  }

  member(peer: PeerId): Member | undefined {
    return this.#members.get(peer);
  }

  /** Also of a member that has been removed. */
  nameOf(key: Uint8Array): string {
    const known = this.#rosters.flatMap(({ roster }) => memberOf(roster, key) ?? []);
    return known.at(-1)?.name ?? toHex(key);
  }

  membersIn(role?: Role): PeerId[] {
    return [...this.#members].filter(([, member]) => member.role === (role ?? member.role)).map(([id]) => id);
  }

  isConnected(peer: PeerId): boolean {
    return peer === this.self || this.peers.connected().includes(peer);
  }

  /** Takes a longer chain of rosters, once it is on disk, and tells the other members. */
  async adopt(offered: CertifiedRoster[]): Promise<void> {
    if (offered.length <= this.#rosters.length) return;
    const chain = [...this.#rosters, ...offered.slice(this.#rosters.length)];
    verifyRosters(this.id, chain, this.#rosters.length);
    // Used at once, so that a witness gives no further vote under the roster before.
    this.#stored.put(CHAIN, chain);
    this.#use(chain);
    await this.disk.sync();
    this.emit('change');
    for (const peer of this.peers.connected()) void this.swapRosters(peer);
  }

  /** Whichever of the two is behind catches up. Never rejects. */
  async swapRosters(peer: PeerId): Promise<void> {
    try {
      const theirs = await this.ask(peer, 'rosters', this.#rosters, { isAlone: true });
      await this.trusting(peer, () => this.adopt(theirs));
    } catch (error) {
      this.note('Comparing rosters', error);
    }
  }

  async ask<M extends Method>(
    to: PeerId,
    method: M,
    request: Request<M>,
    options: AskOptions = {},
  ): Promise<Answer<M>> {
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    const { deadlineMs = CALL_DEADLINE_MS, isAlone = false } = options;
    const encoded = encode(CALLS[method].request as Codec<unknown>, request);
    const answer = await this.#batches.call({ to, method, deadlineMs, isAlone }, encoded);
    return this.trusting(to, () => decode(CALLS[method].answer as Codec<unknown>, answer) as Answer<M>);
  }

  /** Runs a check of what `peer` sent, and counts it against that peer if it breaks the protocol. */
  async trusting<T>(peer: PeerId, check: () => Promise<T> | T): Promise<T> {
    try {
      return await check();
    } catch (error) {
      if (error instanceof ProtocolError) this.peers.dropped(peer, error.code);
      throw error;
    }
  }

  /** Asks every witness, and resolves once enough have answered, all under one witness set. */
  poll<M extends Method>(
    method: M,
    request: Request<M>,
    options: PollOptions<Answer<M>> = {},
  ): Promise<Map<PeerId, Answer<M>>> {
    return poll(this, this.witnesses, (witness) => this.ask(witness, method, request, options), options);
  }

  serve<M extends Method>(
    method: M,
    handler: (request: Request<M>, from: PeerId) => Promise<Answer<M>> | Answer<M>,
  ): void {
    const { from: allowed, request, answer } = CALLS[method];
    this.#batches.serve(method, async (from, encoded) => {
      const role = this.member(from)?.role;
      if (allowed !== 'anyone' && (!role || (allowed !== 'member' && allowed !== role)))
        throw new FreeholdError('NOT_A_MEMBER', `Only a ${allowed} of the circle may call ${method}.`);
      const decoded = decode(request as Codec<unknown>, encoded) as Request<M>;
      return encode(answer as Codec<unknown>, await handler(decoded, from));
    });
  }

  /** Runs `task` until the circle closes, with a pause after each turn. A failure only ends its turn. */
  repeat(what: string, pauseMs: number, task: () => Promise<unknown>): void {
    this.repeatUntilDone(what, pauseMs, () => task().then(() => false));
  }

  repeatUntilDone(what: string, pauseMs: number, task: () => Promise<boolean>): void {
    const loop = async (): Promise<void> => {
      while (!this.#isClosed && !(await task().catch((error: unknown) => this.note(what, error))))
        await pause(this.clock, pauseMs);
    };
    void loop();
  }

  /** Returns the function that has `task` repeated until it is done, and once more if it is under way. */
  repeatOnDemand(what: string, pauseMs: number, task: () => Promise<boolean>): () => void {
    let [isAtWork, isDemanded] = [false, false];
    const turn = async (): Promise<boolean> => {
      isDemanded = false;
      const isDone = await task();
      isAtWork = isDemanded || !isDone;
      return !isAtWork;
    };
    return () => {
      isDemanded = true;
      if (!isAtWork) this.clock.after(0, () => this.repeatUntilDone(what, pauseMs, turn));
      isAtWork = true;
    };
  }

  /** For a failure that is made good by trying again. Only one that should never happen is worth an operator's eye. */
  note(what: string, error: unknown): void {
    const { code } = FreeholdError.from(error);
    if (code === 'INTERNAL' && !this.#isClosed) this.log.error({ err: error }, `${what} failed.`);
    else this.log.debug({ code }, `${what} failed: ${messageOf(error)}`);
  }

  close(): void {
    this.#isClosed = true;
    this.emit('change');
  }

  #use(chain: CertifiedRoster[]): void {
    this.#rosters = chain;
    this.#members = new Map(chain.at(-1)?.roster.members.map((member) => [toHex(member.key), member]));
    this.#witnesses = this.membersIn('witness');
  }
}
