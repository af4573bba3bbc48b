import { EventEmitter } from 'node:events';
import type { Clock } from '../../node/clock.ts';
import type { PeerId } from '../../node/peers.ts';
import { unreachable } from '../../node/swarm/calls.ts';
import { toHex } from '../../protocol/bytes.ts';
import {
  type Engagement,
  MAX_ENGAGEMENTS,
  replaces,
  type SignedEngagement,
} from '../../protocol/engagement.ts';
import {
  authorityOf,
  type CertifiedRoster,
  type Member,
  type Role,
  type Roster,
  verifyRosters,
  witnessSetOf,
} from '../../protocol/roster.ts';
import type { PollOptions } from '../circle.ts';
import { poll } from '../poll.ts';
import type { Call, Exchange } from './calls.ts';

/** A circle, as its vendor knows it: from what its members have shown, and in memory alone. */
export class Customer extends EventEmitter<{ change: [] }> {
  readonly id: Uint8Array;
  readonly clock: Clock;
  /** The members that have introduced themselves on a link that still stands. */
  readonly linked = new Set<PeerId>();
  readonly #exchange: Exchange;
  readonly #engagements = new Map<string, SignedEngagement>();
  #rosters: CertifiedRoster[] = [];
  #members = new Map<PeerId, Member>();
  #voters: PeerId[] = [];

  constructor(id: Uint8Array, exchange: Exchange, clock: Clock) {
    super();
    this.id = id;
    this.#exchange = exchange;
    this.clock = clock;
  }

  get rosters(): CertifiedRoster[] {
    return this.#rosters;
  }

  get roster(): Roster {
    return (this.#rosters.at(-1) as CertifiedRoster).roster;
  }

  get witnessSet(): Uint8Array {
    return witnessSetOf(this.roster);
  }

  /** The witnesses, or the founder while there are none. */
  get voters(): PeerId[] {
    return this.#voters;
  }

  /** Those that this vendor has accepted, and that have neither ended nor expired. */
  get engagements(): Engagement[] {
    const nowMs = this.clock.wallMs();
    return [...this.#engagements.values()].flatMap(({ engagement }) =>
      engagement.expiresAtMs > nowMs ? [engagement] : [],
    );
  }

  member(peer: PeerId): Member | undefined {
    return this.#members.get(peer);
  }

  linkedIn(role: Role): PeerId[] {
    return [...this.linked].filter((peer) => this.member(peer)?.role === role);
  }

  ask<Q, A>(to: PeerId, call: Call<Q, A>, request: Q, options?: PollOptions<A>): Promise<A> {
    // A key may stand in the roster of a second circle, whose members have not offered it.
    if (!this.linked.has(to)) return Promise.reject(unreachable(to, 'is not connected'));
    return this.#exchange.ask(to, call, request, options);
  }

  /** Asks every voter, and resolves once enough have answered, all under one witness set. */
  poll<Q, A>(call: Call<Q, A>, request: Q, options: PollOptions<A> = {}): Promise<Map<PeerId, A>> {
    return poll(this, this.#voters, (voter) => this.ask(voter, call, request, options), options);
  }

  /** Takes a longer chain. It must continue the one that is known. */
  adopt(offered: CertifiedRoster[]): void {
    if (offered.length <= this.#rosters.length) return;
    const chain = [...this.#rosters, ...offered.slice(this.#rosters.length)];
    verifyRosters(this.id, chain, this.#rosters.length);
    this.#rosters = chain;
    this.#members = new Map(this.roster.members.map((member) => [toHex(member.key), member]));
    this.#voters = authorityOf(this.roster).map(toHex);
  }

  isNews(shown: SignedEngagement): boolean {
    return replaces(shown, this.#engagements.get(shown.engagement.name));
  }

  /** For one that has been verified. */
  keep(shown: SignedEngagement): void {
    const nowMs = this.clock.wallMs();
    for (const [name, { engagement }] of this.#engagements)
      if (engagement.keepUntilMs < nowMs) this.#engagements.delete(name);
    const hasRoom = this.#engagements.has(shown.engagement.name) || this.#engagements.size < MAX_ENGAGEMENTS;
    if (hasRoom && this.isNews(shown)) this.#engagements.set(shown.engagement.name, shown);
  }
}
