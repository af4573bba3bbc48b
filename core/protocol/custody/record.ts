// All the evidence on one contract. Either party puts it together from what each witness has signed, and it only grows.
import { sameBytes, toHex } from '../bytes.ts';
import { encode, type Infer, list, optional, sorted, struct, versioned } from '../codec.ts';
import { ProtocolError } from '../protocol-error.ts';
import { finalityQuorum, isEndorsed, MAX_WITNESSES, type Roster } from '../roster.ts';
import { type Endorsement, endorsements, signature } from '../signature.ts';
import {
  attestations,
  BREACH,
  type Breach,
  breach,
  type Ruling,
  rulingOn,
  signedAttestation,
  verifiedRuling,
  verifyAttestation,
} from './attestation.ts';
import { DEFAULT, hashBill, type Payment, payment, signedBill, verifyBill, verifyPayment } from './bill.ts';
import type { Contract } from './contract.ts';
import { OFFER_LIMITS } from './offer.ts';

const MAX_PERIODS = OFFER_LIMITS.maxPeriods[1];

export const accountFields = {
  signed: signedBill,
  declared: optional(payment),
  acknowledged: optional(payment),
};
const account = struct({ ...accountFields, defaults: endorsements });
export type Account = Infer<typeof account>;
type Payable = Omit<Account, 'defaults'>;

/** What one witness has signed. */
export const docket = struct({
  attestations: list(signedAttestation, MAX_PERIODS),
  breaches: list(struct({ breach, signature }), MAX_PERIODS),
  accounts: list(struct({ ...accountFields, default: optional(signature) }), MAX_PERIODS),
});
export type Docket = Infer<typeof docket>;

export const custodyRecord = versioned(
  'custody record',
  1,
  struct({
    /** By period, from 0. */
    periods: list(attestations, MAX_PERIODS),
    breaches: list(struct({ breach, signatures: endorsements }), MAX_WITNESSES * MAX_PERIODS),
    accounts: list(account, MAX_WITNESSES * MAX_PERIODS),
  }),
);
export type CustodyRecord = Infer<typeof custodyRecord>;

export const emptyRecord = (): CustodyRecord => ({ periods: [], breaches: [], accounts: [] });

const hasSigned = (given: { signer: Uint8Array }[], signer: Uint8Array): boolean =>
  given.some((each) => sameBytes(each.signer, signer));
const adding = <T extends Pick<Endorsement, 'signer'>>(given: T[], more: T): T[] =>
  sorted([...given, more], ({ signer }) => signer);
const forged = (what: string): ProtocolError =>
  new ProtocolError('CERTIFICATE_INVALID', `${what} is not signed by a witness of the contract.`);

/** The first period from which on the record has nothing by this witness. */
export const wantedFrom = ({ periods }: CustodyRecord, juror: Uint8Array): number =>
  periods.findLastIndex((given) => hasSigned(given, juror)) + 1;

/** The first word of each side stands. Returns `known` itself if the payment is no news. */
export function withPayment<T extends Payable>(
  contract: Contract,
  known: T,
  shown: Payment,
  rosters: Roster[],
): T {
  const side = sameBytes(shown.signer, contract.offer.custodian) ? 'acknowledged' : 'declared';
  if (known[side]) return known;
  verifyPayment(contract, known.signed.bill, shown, rosters);
  return { ...known, [side]: shown };
}

/** Adds what is new in a witness's docket, and says whether there was any. What it has added is verified. */
export function absorb(
  record: CustodyRecord,
  contract: Contract,
  { juror, shown, rosters }: { juror: Uint8Array; shown: Docket; rosters: Roster[] },
): boolean {
  let hasGrown = false;
  for (const each of shown.attestations) {
    const { period } = each.attestation;
    if (hasSigned(record.periods[period] ?? [], each.signer)) continue;
    verifyAttestation(contract, period, each);
    while (record.periods.length <= period) record.periods.push([]);
    record.periods[period] = adding(record.periods[period] ?? [], each);
    hasGrown = true;
  }

  const nameOf = (of: Breach): string => toHex(encode(breach, of));
  const breaches = new Map(record.breaches.map((each) => [nameOf(each.breach), each]));
  // One for each period and witness, so that a lying one cannot fill the record.
  const found = new Set(
    record.breaches.flatMap((each) => (hasSigned(each.signatures, juror) ? [each.breach.period] : [])),
  );
  for (const { breach: said, signature: signed } of shown.breaches) {
    const known = breaches.get(nameOf(said)) ?? { breach: said, signatures: [] };
    if (found.has(said.period)) continue;
    const isOnContract = sameBytes(said.contract, contract.hash) && said.period < contract.periods;
    if (!isOnContract || !BREACH.isSigned(said, juror, signed)) throw forged('A breach');
    found.add(said.period);
    if (known.signatures.length === 0) record.breaches.push(known);
    breaches.set(nameOf(said), known);
    known.signatures = adding(known.signatures, { signer: juror, signature: signed });
    hasGrown = true;
  }

  const places = new Map(record.accounts.map(({ signed }, place) => [toHex(signed.signature), place]));
  for (const { signed, declared, acknowledged, default: unpaid } of shown.accounts) {
    const place = places.get(toHex(signed.signature)) ?? record.accounts.length;
    let known = record.accounts[place] ?? { signed, declared: null, acknowledged: null, defaults: [] };
    if (place === record.accounts.length) verifyBill(contract, signed);
    for (const each of [declared, acknowledged])
      if (each) known = withPayment(contract, known, each, rosters);
    if (unpaid && !hasSigned(known.defaults, juror)) {
      if (!DEFAULT.isSigned(hashBill(known.signed.bill), juror, unpaid)) throw forged('A default');
      known = { ...known, defaults: adding(known.defaults, { signer: juror, signature: unpaid }) };
    }
    hasGrown ||= known !== record.accounts[place];
    record.accounts[place] = known;
    places.set(toHex(signed.signature), place);
  }
  return hasGrown;
}

/** For a record that someone else has put together. */
export function verifyRecord(record: CustodyRecord, contract: Contract, rosters: Roster[]): void {
  for (const [period, given] of record.periods.entries()) {
    if (given[0]) verifyAttestation(contract, period, given[0]);
    verifiedRuling(contract, given);
  }
  for (const { breach: said, signatures } of record.breaches)
    if (!sameBytes(said.contract, contract.hash) || !isEndorsed(BREACH, said, signatures, contract.jury, 1))
      throw forged('A breach');
  for (const { signed, declared, acknowledged, defaults } of record.accounts) {
    verifyBill(contract, signed);
    let known: Payable = { signed, declared: null, acknowledged: null };
    for (const each of [declared, acknowledged])
      if (each) known = withPayment(contract, known, each, rosters);
    if (known.declared !== declared || known.acknowledged !== acknowledged)
      throw new ProtocolError('SIGNATURE_INVALID', 'A payment is put down to the wrong party.');
    if (!isEndorsed(DEFAULT, hashBill(signed.bill), defaults, contract.jury, 0)) throw forged('A default');
  }
}

export const rulingsIn = ({ periods }: CustodyRecord, contract: Contract): Ruling[] =>
  periods.map((given) => rulingOn(contract, given));

/** Those that a majority of the contract's witnesses have seen become final. */
export const breachesIn = ({ breaches }: CustodyRecord, { jury }: Contract): Breach[] =>
  breaches
    .filter(({ signatures }) => signatures.length >= finalityQuorum(jury.length))
    .map((each) => each.breach)
    .sort((a, b) => a.period - b.period);

export const accountNumbered = ({ accounts }: CustodyRecord, number: number): Account | undefined =>
  accounts.find(({ signed }) => signed.bill.number === number);

export type AccountState = 'due' | 'declared paid' | 'paid' | 'in default';

export function stateOf(
  { signed, declared, acknowledged, defaults }: Account,
  { jury }: Contract,
): AccountState {
  if (acknowledged || signed.bill.amount === 0) return 'paid';
  if (declared) return 'declared paid';
  return defaults.length >= finalityQuorum(jury.length) ? 'in default' : 'due';
}
