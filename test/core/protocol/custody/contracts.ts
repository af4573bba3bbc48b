// A contract between the sample circle and a custodian, and what its witnesses would sign.
import { encode, sorted } from '../../../../core/protocol/codec.ts';
import { attest, type Attestation } from '../../../../core/protocol/custody/attestation.ts';
import { BILL, chargesFor, totalOf } from '../../../../core/protocol/custody/bill.ts';
import {
  ACCEPTANCE,
  type Contract,
  custodyTerms,
  readContract,
  settlementMsOf,
  type Terms,
} from '../../../../core/protocol/custody/contract.ts';
import { OFFER, type Offer } from '../../../../core/protocol/custody/offer.ts';
import { linkOf } from '../../../../core/protocol/custody/tickets.ts';
import { ENGAGEMENT, type Engagement, hashEngagement } from '../../../../core/protocol/engagement.ts';
import { keysOf } from '../../../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { blindpeerSettings, offerIn } from '../../../../roles/blindpeer/config.ts';
import { CIRCLE, LEADER, THREE, WITNESSES } from '../circle.ts';
import { filled } from '../samples.ts';

export const CUSTODIAN = keyPairFromSeed(filled(77));
export const PERIODS = 40;
export const customersLink = (period: number, secret = filled(1)) => linkOf(secret, 'order', PERIODS, period);
export const custodiansLink = (period: number) => linkOf(filled(2), 'order', PERIODS, period);

interface Changes {
  offer?: Partial<Offer>;
  terms?: Partial<Terms>;
  engagement?: Partial<Engagement>;
  by?: typeof LEADER;
  acceptedBy?: typeof LEADER;
}

export function contractOf({ by = LEADER, acceptedBy = CUSTODIAN, ...changes }: Changes = {}) {
  const offer = {
    ...offerIn(blindpeerSettings.parse({ price: 250, challenges: 4, unit_mb: 1 }), CUSTODIAN.publicKey),
    ...changes.offer,
  };
  const terms: Terms = {
    name: 'vault',
    lot: null,
    quotaBytes: 2 ** 30,
    rail: 'invoice',
    startMs: 0,
    periods: PERIODS,
    renews: null,
    offer: { offer, signature: OFFER.sign(offer, CUSTODIAN) },
    jury: keysOf(THREE, 'witness'),
    ticketChain: customersLink(-1),
    ...changes.terms,
  };
  const expiresAtMs = terms.startMs + terms.periods * offer.periodMs + settlementMsOf(offer);
  const engagement: Engagement = {
    circle: CIRCLE,
    role: 'blindpeer',
    name: 'order',
    urls: ['http://127.0.0.1:1'],
    ca: null,
    vendor: CUSTODIAN.publicKey,
    issuer: by.publicKey,
    issuedAtMs: 0,
    expiresAtMs,
    keepUntilMs: expiresAtMs,
    terms: encode(custodyTerms, terms),
    ...changes.engagement,
  };
  const ticketChain = custodiansLink(-1);
  const signature = ACCEPTANCE.sign({ contract: hashEngagement(engagement), ticketChain }, acceptedBy);
  const order = { engagement, signature: ENGAGEMENT.sign(engagement, by) };
  return readContract({ signed: { order, ticketChain, signature }, notice: null }, [THREE]);
}

/** What the first witnesses say of a period. By default two of them pass it. */
export function words(
  { hash }: Contract,
  period: number,
  said: Partial<Attestation>[] = [{}, {}],
  by = WITNESSES,
) {
  const passed = {
    contract: hash,
    period,
    verdict: 'pass',
    passed: 4,
    bytes: 1000,
    link: customersLink(period),
  } as const;
  return sorted(
    said.map((each, i) => attest({ ...passed, ...each }, by[i])),
    ({ signer }) => signer,
  );
}

export function demandOf(contract: Contract, receipts: ReturnType<typeof words>[], changes = {}) {
  const periods = receipts.map(([first]) => first.attestation.period);
  const link = custodiansLink(periods.at(-1)!);
  const amount = 'amount' in changes ? 0 : totalOf(chargesFor(contract, receipts, link));
  const bill = { contract: contract.hash, number: 1, issuedAtMs: 0, amount, periods, link, ...changes };
  return { signed: { bill, signature: BILL.sign(bill, CUSTODIAN) }, receipts };
}
