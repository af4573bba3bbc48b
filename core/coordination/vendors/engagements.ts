import { EventEmitter } from 'node:events';
import { rowsOf } from '../../journal/disk.ts';
import type { Table } from '../../journal/tables.ts';
import { FreeholdError } from '../../node/errors.ts';
import {
  type Engagement,
  ENGAGEMENT,
  MAX_ENGAGEMENTS,
  replaces,
  signedEngagement,
  type SignedEngagement,
  slotOf,
  type VendorRole,
  verifyEngagement,
} from '../../protocol/engagement.ts';
import type { Circle } from '../circle.ts';
import { Gossip } from '../gossip.ts';

/** Keeps an ending for longer than any member's clock is wrong. */
const SKEW_MS = 24 * 3_600_000;

export type Offer = Omit<Engagement, 'circle' | 'issuer' | 'issuedAtMs' | 'keepUntilMs'>;

/**
 * Whom the circle has engaged. Every member holds the whole list and tells the others, and the latest for each name
 * wins. That needs no order, since nothing that a vendor may ask for can change a run.
 */
export class Engagements extends EventEmitter<{ change: [] }> {
  readonly #circle: Circle;
  readonly #table: Table<SignedEngagement>;
  readonly #held = new Map<string, SignedEngagement>();
  readonly #gossip: Gossip<'engagements'>;

  private constructor(circle: Circle) {
    super();
    this.#circle = circle;
    this.#table = circle.disk.table('engagements', signedEngagement);
    this.#gossip = new Gossip(circle, 'engagements', {
      all: () => this.all,
      merge: (theirs) => this.#merge(theirs),
    });
  }

  static async open(circle: Circle): Promise<Engagements> {
    const engagements = new Engagements(circle);
    for await (const { key, value } of rowsOf(engagements.#table)) engagements.#held.set(key, value);
    engagements.#gossip.start();
    return engagements;
  }

  /** Including those that have ended, of which their vendors must hear too. */
  get all(): SignedEngagement[] {
    return [...this.#held.values()];
  }

  live(role?: VendorRole): Engagement[] {
    const nowMs = this.#circle.clock.wallMs();
    return this.all
      .map(({ engagement }) => engagement)
      .filter((each) => each.role === (role ?? each.role) && each.expiresAtMs > nowMs);
  }

  /** For an executor. Resolves once a majority of the witnesses have it. */
  async engage(offer: Offer): Promise<Engagement> {
    const circle = this.#circle;
    // What it replaces may have been issued at another executor, whose clock is ahead.
    await this.#gossip.spread();
    const before = this.#held.get(slotOf(offer))?.engagement;
    const engagement: Engagement = {
      ...offer,
      circle: circle.id,
      issuer: circle.keyPair.publicKey,
      issuedAtMs: Math.max(Math.floor(circle.clock.wallMs()), (before?.issuedAtMs ?? 0) + 1),
      keepUntilMs: Math.max(offer.expiresAtMs, before?.keepUntilMs ?? 0),
    };
    await this.#merge([{ engagement, signature: ENGAGEMENT.sign(engagement, circle.keyPair) }]);
    if (!this.#held.has(slotOf(offer)))
      throw new FreeholdError(
        'LIMIT_EXCEEDED',
        `A circle keeps at most ${MAX_ENGAGEMENTS} engagements of vendors, each until a day after it expires.`,
      );
    await this.#gossip.spread();
    // They would hear of it soon, but a run may need it at any of them right away.
    await this.#gossip.tellAll();
    return engagement;
  }

  async end(engagement: Engagement): Promise<void> {
    await this.engage({ ...engagement, expiresAtMs: 0 });
  }

  async #merge(shown: SignedEngagement[]): Promise<void> {
    const circle = this.#circle;
    const forgetBeforeMs = circle.clock.wallMs() - SKEW_MS;
    const isSpent = ({ engagement }: SignedEngagement): boolean => engagement.keepUntilMs < forgetBeforeMs;
    const isNews = (each: SignedEngagement): boolean =>
      !isSpent(each) && replaces(each, this.#held.get(slotOf(each.engagement)));
    for (const each of shown.filter(isNews)) verifyEngagement(each, circle.roster);
    for (const [slot] of [...this.#held].filter(([, each]) => isSpent(each))) {
      this.#held.delete(slot);
      this.#table.delete(slot);
    }
    let hasChanged = false;
    for (const each of shown) {
      const slot = slotOf(each.engagement);
      if (!isNews(each) || (!this.#held.has(slot) && this.#held.size >= MAX_ENGAGEMENTS)) continue;
      this.#held.set(slot, each);
      this.#table.put(slot, each);
      hasChanged = true;
    }
    if (hasChanged) {
      this.#gossip.changed();
      this.emit('change');
    }
    if (shown.length > 0) await circle.disk.sync();
  }
}
