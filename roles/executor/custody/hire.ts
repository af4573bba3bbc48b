import { SIGN } from '../../../core/coordination/custody/calls.ts';
import { describeOffer } from '../../../core/coordination/custody/documents.ts';
import { withQuote } from '../../../core/coordination/custody/quote.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Address } from '../../../core/coordination/vendors/visit.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { encode, optional } from '../../../core/protocol/codec.ts';
import {
  type Contract,
  custodyTerms,
  endOf,
  MAX_CONTRACTS,
  periodAt,
  periodsOf,
  phaseOf,
  readContract,
  settlementMsOf,
  signNotice,
  type Terms,
} from '../../../core/protocol/custody/contract.ts';
import { BLOCK_OVERHEAD_BYTES, lot as lotCodec, type Lot } from '../../../core/protocol/custody/lot.ts';
import { type Offer, type RailName, type SignedOffer } from '../../../core/protocol/custody/offer.ts';
import { linkOf } from '../../../core/protocol/custody/tickets.ts';
import { ENGAGEMENT, type Engagement, type SignedEngagement } from '../../../core/protocol/engagement.ts';
import { keysOf } from '../../../core/protocol/roster.ts';
import { DAY_MS } from '../../../core/protocol/timer.ts';

const DEFAULT_QUOTA_BYTES = 10 * 1024 ** 3;
const DEFAULT_TERM_MS = 365 * DAY_MS;

export interface Wanted extends Address {
  name: string;
  /** Chosen by the caller, so that a repeated request makes no second contract. */
  requestId: string;
  lot: Lot | null;
  offerId?: string | undefined;
  quotaBytes?: number | undefined;
  termMs?: number | undefined;
  rail?: RailName | undefined;
}

type HireParts = Pick<Seat, 'circle' | 'contracts' | 'vendors' | 'membership'>;

/** The shortest notice that a customer may give: the period under way is the last. */
export const lastPeriodsOf = (contract: Contract, nowMs: number): number =>
  Math.min(Math.max(0, periodAt(contract, nowMs) + 1), periodsOf(contract));

/** Hiring a name again renews it. The new contract begins when the period under way ends, on the same data. */
export async function hire(parts: HireParts, wanted: Wanted): Promise<Contract> {
  const { circle, contracts, vendors } = parts;
  await contracts.refresh();
  const made = contracts.all.find(({ engagement }) => engagement.name === wanted.requestId);
  if (made) return made;
  if (contracts.all.length >= MAX_CONTRACTS)
    throw new FreeholdError(
      'LIMIT_EXCEEDED',
      `A circle lists at most ${MAX_CONTRACTS} contracts, each until 90 days after it is settled.`,
    );

  const signed = await withQuote(wanted, circle.log, async ({ signed: offer, freeBytes }, link) => {
    const { id } = describeOffer(offer.offer);
    if ((wanted.offerId ?? id) !== id)
      throw new FreeholdError(
        'HIRE_FAILED',
        `${wanted.url} now makes offer ${id}. Look at it with \`freehold custody offer\`.`,
      );
    const order = orderFor(parts, wanted, offer, freeBytes);
    const countersigned = await link.ask(SIGN, { rosters: circle.rosters, order }, { isAlone: true });
    return { ...countersigned, order };
  });
  const contract = await contracts.publish(readContract({ signed, notice: null }, contracts.rosters));
  await vendors.reach(contract.engagement);
  return contract;
}

function orderFor(
  { circle, contracts, membership }: HireParts,
  wanted: Wanted,
  signedOffer: SignedOffer,
  freeBytes: number,
): SignedEngagement {
  const { offer } = signedOffer;
  const { name, lot, requestId } = wanted;
  const nowMs = Math.floor(circle.clock.wallMs());
  const before = renewedBy(contracts.all, wanted, offer, nowMs);
  const renews = before ? signNotice(before, lastPeriodsOf(before, nowMs), circle.keyPair) : null;
  const startMs = before && renews ? Math.max(nowMs, endOf({ ...before, notice: renews })) : nowMs;
  const periods = periodsFor(wanted, offer);
  const rail = wanted.rail ?? before?.rail ?? offer.rails[0];
  if (!rail || !offer.rails.includes(rail))
    throw new FreeholdError(
      'HIRE_FAILED',
      `The offer settles by ${offer.rails.join(' or ')}, and not by ${rail}.`,
    );
  const fixedBytes = lot && lot.bytes + (lot.holding.type === 'core' ? lot.count * BLOCK_OVERHEAD_BYTES : 0);
  const terms: Terms = {
    name,
    offer: signedOffer,
    lot,
    rail,
    startMs,
    periods,
    renews,
    quotaBytes:
      fixedBytes ??
      wanted.quotaBytes ??
      before?.quotaBytes ??
      Math.max(1, Math.min(DEFAULT_QUOTA_BYTES, freeBytes)),
    jury: keysOf(circle.roster, 'witness'),
    ticketChain: linkOf(membership.admission, requestId, periods, -1),
  };
  const expiresAtMs = startMs + periods * offer.periodMs + settlementMsOf(offer);
  const engagement: Engagement = {
    circle: circle.id,
    role: 'blindpeer',
    name: requestId,
    urls: [wanted.url],
    ca: wanted.ca,
    vendor: offer.custodian,
    issuer: circle.keyPair.publicKey,
    issuedAtMs: nowMs,
    expiresAtMs,
    keepUntilMs: expiresAtMs,
    terms: encode(custodyTerms, terms),
  };
  return { engagement, signature: ENGAGEMENT.sign(engagement, circle.keyPair) };
}

function periodsFor({ termMs }: Wanted, { periodMs, maxPeriods }: Offer): number {
  const periods = Math.ceil((termMs ?? DEFAULT_TERM_MS) / periodMs);
  if (termMs === undefined || periods <= maxPeriods) return Math.min(periods, maxPeriods);
  throw new FreeholdError(
    'HIRE_FAILED',
    `That term is ${periods} periods, and the offer allows ${maxPeriods}.`,
  );
}

/** Data is paid for once, and a name stands for one custodian and one subject. */
function renewedBy(
  all: Contract[],
  { name, lot }: Wanted,
  { custodian }: Offer,
  nowMs: number,
): Contract | undefined {
  const subject = encode(optional(lotCodec), lot);
  const isAlike = (each: Contract): boolean =>
    sameBytes(each.offer.custodian, custodian) && sameBytes(encode(optional(lotCodec), each.lot), subject);
  const live = all.filter((each) => phaseOf(each, nowMs) !== 'ended');
  const clash = live.find((each) => isAlike(each) !== (each.name === name));
  if (clash)
    throw new FreeholdError(
      'CONFLICT',
      isAlike(clash)
        ? `This custodian holds that already, as ${clash.name}. To renew it, hire that name.`
        : `${name} is a contract with another custodian (${toHex(clash.offer.custodian).slice(0, 16)}), or for other data. Choose another name.`,
    );
  return live
    .filter(isAlike)
    .sort((a, b) => endOf(a) - endOf(b))
    .at(-1);
}
