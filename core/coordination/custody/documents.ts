// Invoices and records as people and their programs read them. Each carries its evidence, and every other field is
// computed from that, so checking one is computing it again.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { toBase64 } from '../../node/base64.ts';
import { csvOf } from '../../node/csv.ts';
import { isoOf } from '../../node/dates.ts';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { toHex } from '../../protocol/bytes.ts';
import { decode, encode, type Infer, struct, versioned } from '../../protocol/codec.ts';
import type { Verdict } from '../../protocol/custody/attestation.ts';
import { demand, verifyDemand } from '../../protocol/custody/bill.ts';
import {
  type Contract,
  contractFile,
  type ContractFile,
  endOf,
  periodsOf,
  readContract,
  rostersOf,
  startOfPeriod,
} from '../../protocol/custody/contract.ts';
import { hashOffer, type Offer, type RailName } from '../../protocol/custody/offer.ts';
import type { Charge } from '../../protocol/custody/rails.ts';
import {
  type AccountState,
  breachesIn,
  custodyRecord,
  type CustodyRecord,
  rulingsIn,
  stateOf,
  verifyRecord,
} from '../../protocol/custody/record.ts';
import { coreKeyOf } from '../../protocol/head.ts';
import { type CertifiedRoster, rosterChain, verifyRosters } from '../../protocol/roster.ts';
import { infohashOfInfo } from './shelf.ts';

const FORMAT = 1;
const OFFER_ID_DIGITS = 16;

const parties = { rosters: rosterChain, file: contractFile };
const invoiceEvidence = versioned('evidence for an invoice', 1, struct({ ...parties, demand }));
const recordEvidence = versioned('evidence for a record', 1, struct({ ...parties, record: custodyRecord }));

export type OfferSheet = Omit<Offer, 'custodian'> & { id: string; custodian: string };

export const describeOffer = (offer: Offer): OfferSheet => ({
  id: toHex(hashOffer(offer)).slice(0, OFFER_ID_DIGITS),
  ...offer,
  custodian: toHex(offer.custodian),
});

export interface ContractSheet {
  id: string;
  name: string;
  circle: string;
  url: string;
  /** `circle`, `core KEY` or `blob INFOHASH`. */
  subject: string;
  quotaBytes: number;
  rail: RailName;
  startsAt: string;
  /** By its term, or earlier by notice. */
  endsAt: string;
  periods: number;
  endedBy: 'customer' | 'custodian' | null;
  witnesses: number;
  offer: OfferSheet;
}

export function subjectOf({ lot }: Pick<Contract, 'lot'>): string {
  if (lot?.holding.type === 'blob') return `blob ${toHex(infohashOfInfo(lot.holding))}`;
  return lot?.holding.type === 'core' ? `core ${toHex(coreKeyOf(lot.holding.head.signer))}` : 'circle';
}

export function describeContract(contract: Contract): ContractSheet {
  const { id, name, engagement, quotaBytes, rail, notice, offer } = contract;
  return {
    id,
    name,
    circle: toHex(engagement.circle),
    url: engagement.urls[0] ?? '',
    subject: subjectOf(contract),
    quotaBytes,
    rail,
    startsAt: isoOf(contract.startMs),
    endsAt: isoOf(endOf(contract)),
    periods: periodsOf(contract),
    endedBy: notice && (toHex(notice.signer) === toHex(offer.custodian) ? 'custodian' : 'customer'),
    witnesses: contract.jury.length,
    offer: describeOffer(offer),
  };
}

/** What the evidence on a contract comes to. */
export interface Findings {
  /** The periods that have a receipt. */
  receipts: number[];
  breaches: { period: number; from: string; verdict: Verdict; position: number }[];
  invoices: {
    number: number;
    issuedAt: string;
    amount: number;
    state: AccountState;
    reference: string | null;
  }[];
}

export function findingsIn(record: CustodyRecord, contract: Contract): Findings {
  return {
    receipts: rulingsIn(record, contract).flatMap((each) => (each.type === 'receipt' ? [each.period] : [])),
    breaches: breachesIn(record, contract).map(({ period, verdict, position }) => ({
      period,
      from: isoOf(startOfPeriod(contract, period)),
      verdict,
      position,
    })),
    invoices: record.accounts
      .map((account) => {
        const { number, issuedAtMs, amount } = account.signed.bill;
        const reference = (account.acknowledged ?? account.declared)?.reference ?? null;
        return { number, issuedAt: isoOf(issuedAtMs), amount, state: stateOf(account, contract), reference };
      })
      .sort((a, b) => a.number - b.number),
  };
}

export interface Invoice {
  format: typeof FORMAT;
  kind: 'invoice';
  number: number;
  issuedAt: string;
  /** In the currency's smallest unit. */
  amount: number;
  currency: string;
  contract: ContractSheet;
  lines: (Charge & { from: string; to: string })[];
  evidence: string;
}

export interface RecordSheet extends Findings {
  format: typeof FORMAT;
  kind: 'record';
  contract: ContractSheet;
  evidence: string;
}

function contractIn({ rosters, file }: { rosters: CertifiedRoster[]; file: ContractFile }): Contract {
  const { circle } = file.signed.order.engagement;
  verifyRosters(circle, rosters);
  return readContract(file, rostersOf(circle, rosters));
}

/** Throws unless the evidence holds. */
export function invoiceOf(evidence: Infer<typeof invoiceEvidence>): Invoice {
  const contract = contractIn(evidence);
  const charges = verifyDemand(contract, evidence.demand);
  const { number, issuedAtMs, amount } = evidence.demand.signed.bill;
  const at = (period: number): string => isoOf(startOfPeriod(contract, period));
  return {
    format: FORMAT,
    kind: 'invoice',
    number,
    issuedAt: isoOf(issuedAtMs),
    amount,
    currency: contract.offer.currency,
    contract: describeContract(contract),
    lines: charges.map((charge) => ({ ...charge, from: at(charge.period), to: at(charge.period + 1) })),
    evidence: toBase64(encode(invoiceEvidence, evidence)),
  };
}

/** Throws unless the evidence holds. */
export function recordOf(evidence: Infer<typeof recordEvidence>): RecordSheet {
  const contract = contractIn(evidence);
  verifyRecord(evidence.record, contract, rostersOf(contract.engagement.circle, evidence.rosters));
  return {
    format: FORMAT,
    kind: 'record',
    contract: describeContract(contract),
    ...findingsIn(evidence.record, contract),
    evidence: toBase64(encode(recordEvidence, evidence)),
  };
}

const cover = z.object({ format: z.int(), kind: z.enum(['invoice', 'record']), evidence: z.string() });

export function verifyDocument(shown: unknown): Invoice | RecordSheet {
  const invalid = (why: string): FreeholdError => new FreeholdError('EVIDENCE_INVALID', why);
  const { format } = cover.pick({ format: true }).safeParse(shown).data ?? {};
  if (format !== undefined && format !== FORMAT)
    throw new FreeholdError(
      'FORMAT_UNSUPPORTED',
      `This has format ${format}, and this release reads format ${FORMAT}.`,
    );
  const claimed = cover.safeParse(shown).data;
  if (!claimed) throw invalid('This is not what `custody invoice --json` or `custody record --json` prints.');
  try {
    const evidence = Buffer.from(claimed.evidence, 'base64');
    const computed =
      claimed.kind === 'invoice'
        ? invoiceOf(decode(invoiceEvidence, evidence))
        : recordOf(decode(recordEvidence, evidence));
    if (isDeepStrictEqual(computed, shown)) return computed;
  } catch (error) {
    throw invalid(`The evidence does not hold. ${messageOf(error)}`);
  }
  throw invalid(`The ${claimed.kind} does not say what its evidence does.`);
}

export const csvOfInvoice = ({ number, issuedAt, currency, contract, lines }: Invoice): string =>
  csvOf(
    lines.map(({ period, from, to, bytes, price, tickets, quantity, amount }) => ({
      invoice: number,
      issued_at: issuedAt,
      custodian: contract.offer.label,
      pay_to: contract.offer.payTo,
      customer: contract.circle,
      contract: contract.id,
      name: contract.name,
      period,
      from,
      to,
      bytes,
      currency,
      price,
      tickets,
      quantity,
      amount,
    })),
  );
