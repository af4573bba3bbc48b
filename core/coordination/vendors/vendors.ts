import { EventEmitter } from 'node:events';
import { rootCertificates } from 'node:tls';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import type { Network } from '../../node/network.ts';
import type { Node } from '../../node/node.ts';
import type { PeerId } from '../../node/peers.ts';
import { Rounds } from '../../node/rounds.ts';
import { WebLinks } from '../../node/swarm/web-links.ts';
import { toHex } from '../../protocol/bytes.ts';
import {
  type Engagement,
  MAX_ENGAGEMENTS,
  type SignedEngagement,
  type VendorRole,
} from '../../protocol/engagement.ts';
import type { AskOptions, Circle } from '../circle.ts';
import { type Call, Exchange, INTRODUCE, ROSTERS, type VendorCall } from './calls.ts';
import { dialVendor } from './dial.ts';
import type { Engagements } from './engagements.ts';

const FIRST_PAUSE_MS = 50;
const MAX_PAUSE_MS = 1000;
/** Finds an engagement that has expired, and asks a vendor again that has turned one down. */
const REVIEW_MS = 5000;

/** A vendor that is calling, and the live engagements under which it may. */
export interface Vendor {
  peer: PeerId;
  engagements: Engagement[];
}

/** How one of an engagement's URLs stands with this member. */
export interface Contact {
  url: string;
  /** Set while the vendor is linked and has accepted the engagement. */
  peer: PeerId | null;
  problem: string | null;
}

interface Line {
  url: string;
  /** Dials if need be, and introduces the circle. Never rejects. */
  upkeep: Rounds;
  peer?: PeerId | undefined;
  /** Why there is no link, or that it has not been introduced. */
  problem: string | null;
  /** By the engagement's name. */
  refusals: Map<string, string>;
  /** What the vendor was last told. */
  told?: string | undefined;
  pauseMs: number;
  cancel?: () => void;
}

/**
 * A member's links to the vendors that its circle has engaged. Members dial, so that a vendor needs no way into the
 * swarm, and one that starts empty is told again whom it serves. Nothing that members ask of each other is served here.
 */
export class Vendors extends EventEmitter<{ change: [] }> {
  readonly engagements: Engagements;
  readonly #circle: Circle;
  readonly #network: Network;
  readonly #links: WebLinks;
  readonly #exchange: Exchange;
  readonly #lines = new Map<string, Line>();
  #pinned: SignedEngagement[] = [];

  constructor(node: Node, circle: Circle, engagements: Engagements, network: Network) {
    super();
    this.engagements = engagements;
    this.#circle = circle;
    this.#network = network;
    this.#links = new WebLinks({ keyPair: circle.keyPair, log: node.log, metrics: node.metrics });
    this.#exchange = new Exchange(this.#links, circle.clock, {
      count: () => circle.rosters.length,
      catchUp: async (peer, method) => {
        if (method !== ROSTERS.method)
          await circle.adopt(await this.ask(peer, ROSTERS, {}, { isAlone: true }));
      },
    });
    this.#exchange.serve(
      ROSTERS,
      () => undefined,
      () => circle.rosters,
    );
    this.#links.onChange((peer) => this.#links.isConnected(peer) || this.#lost(peer));
    engagements.on('change', () => this.#review());
    circle.on('change', () => this.#review());
    node.onClose(() => this.#links.close());
    this.#review();
  }

  /** Keeps the links for these, in place of those pinned before, whatever else the executors engage or end. */
  pin(engagements: SignedEngagement[]): void {
    this.#pinned = engagements;
    this.#review();
  }

  isLinked(peer: PeerId): boolean {
    return this.#links.isConnected(peer);
  }

  contactsOf({ urls, name, vendor }: Engagement): Contact[] {
    return urls.map((url) => {
      const line = this.#lines.get(url);
      const isOther = vendor && line?.peer && line.peer !== toHex(vendor);
      const problem = isOther
        ? ANOTHER_KEY
        : line
          ? (line.problem ?? line.refusals.get(name) ?? null)
          : NOT_YET;
      return { url, peer: problem ? null : (line?.peer ?? null), problem };
    });
  }

  /** Tries each of the engagement's URLs now. */
  async reach(engagement: Engagement): Promise<Contact[]> {
    await Promise.all(engagement.urls.map(async (url) => this.#lines.get(url)?.upkeep.request()));
    return this.contactsOf(engagement);
  }

  ask<Q, A>(to: PeerId, call: Call<Q, A>, request: Q, options?: AskOptions): Promise<A> {
    return this.#exchange.ask(to, call, request, options);
  }

  serve<Q, A>(call: VendorCall<Q, A>, handler: (request: Q, from: Vendor) => Promise<A> | A): void {
    this.#exchange.serve(call, (peer) => this.#identify(peer, call.role), handler);
  }

  get #live(): Engagement[] {
    return [...this.#pinned.map(({ engagement }) => engagement), ...this.engagements.live()];
  }

  #identify(peer: PeerId, role: VendorRole): Vendor {
    const engagements = this.#live.filter((each) => each.role === role && this.#isWith(each, peer));
    if (engagements.length > 0) return { peer, engagements };
    throw new FreeholdError('NOT_A_MEMBER', `The circle has not engaged this node as a ${role}.`);
  }

  #isWith({ urls, vendor }: Engagement, peer: PeerId): boolean {
    return urls.some((url) => this.#lines.get(url)?.peer === peer) && (!vendor || toHex(vendor) === peer);
  }

  #review(): void {
    for (const url of this.#live.flatMap(({ urls }) => urls)) {
      if (this.#lines.has(url)) continue;
      const upkeep = new Rounds(() => this.#tend(line));
      const line: Line = { url, upkeep, problem: NOT_YET, refusals: new Map(), pauseMs: FIRST_PAUSE_MS };
      this.#lines.set(url, line);
    }
    for (const { upkeep } of this.#lines.values()) void upkeep.request();
  }

  #lost(peer: PeerId): void {
    for (const line of this.#lines.values()) {
      if (line.peer !== peer) continue;
      Object.assign(line, { peer: undefined, told: undefined, problem: 'The link was lost.' });
      this.#tendLater(line);
    }
    this.emit('change');
  }

  #liveAt(url: string): Engagement[] {
    return this.#live.filter(({ urls }) => urls.includes(url));
  }

  async #tend(line: Line): Promise<void> {
    if (this.#circle.isClosed || this.#lines.get(line.url) !== line) return;
    try {
      const live = this.#liveAt(line.url);
      if (live.length > 0) line.peer ??= await this.#dial(line.url, live);
      if (line.peer) await this.#introduce(line, line.peer);
    } catch (error) {
      const problem = messageOf(error).replace(/\.?$/, '.');
      if (problem !== line.problem && !this.#circle.isClosed)
        this.#circle.log.warn({ url: line.url, reason: problem }, 'A vendor cannot be reached.');
      line.problem = problem;
    }
    if (line.peer && !this.#links.isConnected(line.peer)) this.#lost(line.peer);
    if (this.#liveAt(line.url).length > 0) return this.#tendLater(line);
    this.#lines.delete(line.url);
    const { peer } = line;
    if (peer && ![...this.#lines.values()].some((other) => other.peer === peer)) this.#links.hangUp(peer);
  }

  #tendLater(line: Line): void {
    const { clock } = this.#circle;
    const pauseMs = line.problem ? line.pauseMs * (0.5 + clock.random() / 2) : REVIEW_MS;
    line.pauseMs = line.problem ? Math.min(2 * line.pauseMs, MAX_PAUSE_MS) : FIRST_PAUSE_MS;
    line.cancel?.();
    line.cancel = clock.after(pauseMs, () => void line.upkeep.request());
  }

  async #dial(url: string, live: Engagement[]): Promise<PeerId> {
    const named = [...new Set(live.flatMap((each) => each.ca ?? []))];
    // Another engagement's certificates must not shut out a custodian, which is known by its key in any case.
    const needsRoots =
      named.length > 0 && this.#pinned.some(({ engagement }) => live.includes(engagement) && !engagement.ca);
    const ca = [...named, ...(needsRoots ? rootCertificates : [])].join('\n') || null;
    return this.#links.join(await dialVendor(url, ca, this.#network), (peer) => {
      if (live.every(({ vendor }) => vendor && toHex(vendor) !== peer)) throw new Error(ANOTHER_KEY);
    });
  }

  async #introduce(line: Line, peer: PeerId): Promise<void> {
    const { id, rosters } = this.#circle;
    const engagements = [...this.#pinned, ...this.engagements.all]
      .filter(({ engagement }) => this.#isWith(engagement, peer))
      .slice(0, MAX_ENGAGEMENTS);
    const news = [rosters.length, ...engagements.map(({ signature }) => toHex(signature))].join();
    if (news === line.told && line.refusals.size === 0) return;
    const refusals = await this.ask(peer, INTRODUCE, { circle: id, rosters, engagements }, { isAlone: true });
    if (line.peer !== peer) return;
    line.refusals = new Map(refusals.map(({ name, reason }) => [name, reason]));
    Object.assign(line, { told: news, problem: null });
    this.emit('change');
  }
}

const NOT_YET = 'It has not been dialled yet.';
const ANOTHER_KEY = 'What answers there has another key than the vendor that was engaged.';
