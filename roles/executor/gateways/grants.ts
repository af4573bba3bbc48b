import { randomUUID } from 'node:crypto';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Contact, Vendors } from '../../../core/coordination/vendors/vendors.ts';
import { assertUnexpired, type Chain } from '../../../core/keys/chain.ts';
import { circleDidOf } from '../../../core/keys/did.ts';
import { type Grant, grantTerms, termsOf } from '../../../core/keys/grant.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { assertMayDial, type Network } from '../../../core/node/network.ts';
import { didYouMean } from '../../../core/node/suggest.ts';
import { encode } from '../../../core/protocol/codec.ts';
import type { Engagement } from '../../../core/protocol/engagement.ts';
import { formatRule } from '../../../core/protocol/route-rule.ts';

export interface HeldGrant {
  /** What steps call its upstream. */
  name: string;
  chain: Chain;
  engagement: Engagement;
}

export interface GrantReport {
  name: string;
  id: string;
  upstream: string;
  owner: string;
  allow: string[];
  runs: string[];
  expiresAt: string;
  gateways: Pick<Contact, 'url' | 'problem'>[];
}

/** The grants that the circle holds. Each is the engagement of its gateways, so every executor has them all. */
export class Grants {
  readonly #circle: Circle;
  readonly #vendors: Vendors;
  readonly #network: Network;

  constructor(circle: Circle, vendors: Vendors, network: Network) {
    this.#circle = circle;
    this.#vendors = vendors;
    this.#network = network;
  }

  /** Those that have not expired, the latest first. */
  get all(): HeldGrant[] {
    const engagements = this.#vendors.engagements.live('gateway').sort((a, b) => b.issuedAtMs - a.issuedAtMs);
    return engagements.map((engagement) => ({ ...termsOf(engagement), engagement }));
  }

  /** By name or by id. Throws if there is none. */
  called(name: string): HeldGrant[] {
    const { all } = this;
    const found = all.filter((each) => each.name === name || each.chain.last.id === name);
    if (found.length > 0) return found;
    const hint = didYouMean(
      name,
      all.map((each) => each.name),
    );
    throw new FreeholdError(
      'GRANT_NOT_FOUND',
      `The circle has no grant for ${JSON.stringify(name)}, or it has expired.${hint || ' Add one with `freehold gateway use`.'}`,
    );
  }

  /** With `replaces`, it takes the place of every grant under that name. */
  async add({ chain, urls, ca }: Grant, name: string, replaces: boolean): Promise<GrantReport> {
    await this.#assertUsable(chain);
    for (const url of urls) await assertMayDial(this.#network, url);
    const { engagements } = this.#vendors;
    const namesakes = this.all.filter((each) => each.name === name);
    if (
      !replaces &&
      namesakes.some((each) => each.chain.owner !== chain.owner || each.chain.upstream !== chain.upstream)
    )
      throw new FreeholdError(
        'CONFLICT',
        `Steps know another API as ${JSON.stringify(name)}. Give this one another name with --as, or add --replace.`,
      );
    const replaced = namesakes.filter((each) => replaces || each.chain.last.id === chain.last.id);
    // A place is kept until its grant would have expired, so those that have been given up are used again.
    const vacant = engagements.all.find(
      ({ engagement }) => engagement.role === 'gateway' && engagement.expiresAtMs === 0,
    );
    const engagement = await engagements.engage({
      role: 'gateway',
      name: (replaced.shift() ?? vacant)?.engagement.name ?? randomUUID(),
      urls,
      ca,
      vendor: null,
      terms: encode(grantTerms, { name, token: chain.last.token }),
      expiresAtMs: chain.expiresAtMs,
    });
    for (const each of replaced) await engagements.end(each.engagement);
    await this.#vendors.reach(engagement);
    return this.describe({ name, chain, engagement });
  }

  async drop(name: string): Promise<GrantReport[]> {
    const dropped = this.called(name);
    const reports = dropped.map((each) => this.describe(each));
    for (const { engagement } of dropped) await this.#vendors.engagements.end(engagement);
    return reports;
  }

  describe({ name, chain, engagement }: HeldGrant): GrantReport {
    const { id, scopes } = chain.last;
    return {
      name,
      id,
      upstream: chain.upstream,
      owner: chain.owner,
      allow: [...new Set(scopes.map(({ rule }) => formatRule(rule)))],
      runs: [...new Set(scopes.flatMap(({ run }) => run ?? []))],
      expiresAt: isoOf(chain.expiresAtMs),
      gateways: this.#vendors.contactsOf(engagement).map(({ url, problem }) => ({ url, problem })),
    };
  }

  async #assertUsable(chain: Chain): Promise<void> {
    await (await import('../../../core/keys/ucan.ts')).verifySignatures(chain);
    const { rosters, roster } = this.#circle;
    if (!rosters.some((each) => circleDidOf(each.roster) === chain.last.audience))
      throw new FreeholdError(
        'GRANT_INVALID',
        `The grant is not to this circle. Ask for one --to ${circleDidOf(roster)}.`,
      );
    assertUnexpired(chain);
  }
}
