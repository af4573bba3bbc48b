import { randomUUID } from 'node:crypto';
import type { NodeKeys } from '../../core/keys/identity.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Node } from '../../core/node/node.ts';
import { Turns } from '../../core/node/turns.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { encode, optional } from '../../core/protocol/codec.ts';
import {
  ACCEPTANCE,
  endOf,
  isJuryOf,
  MAX_CONTRACTS,
  type Order,
  phaseOf,
  readOrder,
  rostersOf,
  settledAt,
  type SignedContract,
  withNotice,
} from '../../core/protocol/custody/contract.ts';
import { lot } from '../../core/protocol/custody/lot.ts';
import { hashOffer, OFFER, type SignedOffer } from '../../core/protocol/custody/offer.ts';
import { linkOf } from '../../core/protocol/custody/tickets.ts';
import type { SignedEngagement } from '../../core/protocol/engagement.ts';
import type { CertifiedRoster, Roster } from '../../core/protocol/roster.ts';
import type { Book, Booked } from './book.ts';
import { type BlindpeerSettings, MEGABYTE, offerIn } from './config.ts';
import type { Vaults } from './vaults.ts';

const CLOCK_SKEW_MS = 5 * 60_000;

export interface SalesParts {
  node: Node;
  keys: NodeKeys;
  settings: BlindpeerSettings;
  book: Book;
  vaults: Vaults;
}

/** The custodian's link for a period, in its chain for tickets. */
export const ownLinkOf = (keys: NodeKeys, { id, periods }: Order, period: number): Uint8Array =>
  linkOf(keys.derive('tickets'), id, periods, period);

const refusal = (why: string): FreeholdError => new FreeholdError('CONTRACT_INVALID', why);

/** Makes the offer, and signs the contracts that there is room for. */
export class Sales {
  readonly offer: SignedOffer;
  readonly #parts: SalesParts;
  /** One at a time, so that two cannot take the same room. */
  readonly #signing = new Turns(1, {
    maxWaiting: 64,
    maxWaitMs: 10_000,
    refusal: (why) => new FreeholdError('RATE_LIMITED', `The custodian is busy: ${why}.`),
  });

  constructor(parts: SalesParts) {
    const { keyPair } = parts.keys;
    const offer = offerIn(parts.settings, keyPair.publicKey);
    this.offer = { offer, signature: OFFER.sign(offer, keyPair) };
    this.#parts = parts;
  }

  freeBytes(exceptVault?: string): number {
    const { settings, vaults } = this.#parts;
    return Math.max(0, settings.capacity_mb * MEGABYTE - vaults.reservedBytes(exceptVault));
  }

  /** Resolves once the contract is on disk. Safe to repeat. */
  sign(shown: CertifiedRoster[], signedOrder: SignedEngagement): Promise<SignedContract> {
    const { keys, book, vaults, settings } = this.#parts;
    const circle = toHex(signedOrder.engagement.circle);
    if (settings.customers && !settings.customers.includes(circle))
      throw new FreeholdError(
        'NOT_A_MEMBER',
        `This custodian serves only the circles on its list. Ask it to add ${circle}.`,
      );
    return this.#signing.run(async () => {
      const chain = book.reconcile(circle, shown);
      const rosters = rostersOf(signedOrder.engagement.circle, chain);
      const order = readOrder(signedOrder, rosters);
      const known = book.find(order.hash);
      if (known) return known.signed;

      const renewed = this.#renewedBy(order, circle, rosters);
      const subject = encode(optional(lot), order.lot);
      // After an end the copy is made afresh, which is the way out for one that has lost data.
      const isAlike = (each: Booked): boolean =>
        each.circle === circle &&
        sameBytes(encode(optional(lot), each.lot), subject) &&
        phaseOf(each, Date.now()) !== 'ended';
      const vault = book.all.find(isAlike)?.vault ?? randomUUID();
      this.#assertAcceptable(order, rosters.at(-1) as Roster, renewed);
      this.#assertRoom(order, circle, vault);

      const ticketChain = ownLinkOf(keys, order, -1);
      const signature = ACCEPTANCE.sign({ contract: order.hash, ticketChain }, keys.keyPair);
      const signed = { order: signedOrder, ticketChain, signature };
      book.keepChain(circle, chain);
      await vaults.provide(vault, () =>
        book.keep({ ...order, signed, notice: null, circle, vault }, ...(renewed ? [renewed] : [])),
      );
      this.#parts.node.log.info(
        { contract: order.id, customer: circle, quotaBytes: order.quotaBytes },
        'A contract was signed.',
      );
      return signed;
    });
  }

  #renewedBy({ renews }: Order, circle: string, rosters: Roster[]): Booked | undefined {
    const before = renews && this.#parts.book.find(renews.contract);
    return before?.circle === circle
      ? { ...before, notice: withNotice(before, renews, rosters).notice }
      : undefined;
  }

  #assertAcceptable(order: Order, roster: Roster, renewed: Booked | undefined): void {
    if (!sameBytes(hashOffer(order.offer), hashOffer(this.offer.offer)))
      throw refusal('The offer has changed. Look at it again with `freehold custody offer URL`.');
    if (!isJuryOf(order, roster)) throw refusal("The contract does not name the circle's present witnesses.");
    const nowMs = Date.now();
    if (
      order.startMs < nowMs - CLOCK_SKEW_MS ||
      order.startMs > Math.max(nowMs, renewed ? endOf(renewed) : 0) + CLOCK_SKEW_MS
    )
      throw refusal('The contract does not start now, or when the one before it ends. Check the clocks.');
    if (order.quotaBytes < (order.lot?.bytes ?? 1)) throw refusal('The quota is less than there is to hold.');
  }

  #assertRoom({ quotaBytes }: Order, circle: string, vault: string): void {
    const { node, book, settings } = this.#parts;
    const full = (why: string): FreeholdError => new FreeholdError('CUSTODIAN_FULL', why);
    if (node.health.problem) throw full('The custodian can store nothing more for now.');
    const unsettled = book.all.filter((each) => settledAt(each) > Date.now());
    if (
      unsettled.length >= settings.max_contracts ||
      unsettled.filter((each) => each.circle === circle).length >= MAX_CONTRACTS
    )
      throw full('The custodian has as many contracts as it takes.');
    const freeBytes = this.freeBytes(vault);
    if (quotaBytes > freeBytes)
      throw full(
        `The custodian has ${Math.floor(freeBytes / MEGABYTE)} MB left to sell, which is less than the quota.`,
      );
  }
}
