// An invoice, and what becomes of it: a party says that it was paid, or the witnesses that it was not.
import { sameBytes } from '../bytes.ts';
import { encode, type Infer, list, struct, text, uint, versioned } from '../codec.ts';
import { digest, hash32 } from '../hash.ts';
import { ProtocolError } from '../protocol-error.ts';
import type { Roster } from '../roster.ts';
import { type KeyPair, publicKey, signature, statement } from '../signature.ts';
import { attestations, type SignedAttestation, verifiedRuling } from './attestation.ts';
import { type Contract, isParty } from './contract.ts';
import { type Charge, chargeFor } from './rails.ts';
import { unwind } from './tickets.ts';

export const MAX_PERIODS_PER_BILL = 512;
export const MAX_REFERENCE_BYTES = 200;
const LATEST_DATE_MS = 8.64e15;

const bill = versioned(
  'invoice',
  1,
  struct({
    contract: hash32,
    number: uint,
    issuedAtMs: uint,
    amount: uint,
    /** In ascending order. */
    periods: list(uint, MAX_PERIODS_PER_BILL),
    /** The custodian's link for the last of them, from which the earlier ones follow. */
    link: hash32,
  }),
);
export type Bill = Infer<typeof bill>;
export const BILL = statement('custody invoice', bill);
export const signedBill = struct({ bill, signature });
export type SignedBill = Infer<typeof signedBill>;

/** A bill with a receipt for each of its periods. */
export const demand = struct({ signed: signedBill, receipts: list(attestations, MAX_PERIODS_PER_BILL) });
export type Demand = Infer<typeof demand>;

export const hashBill = (of: Bill): Uint8Array => digest('custody invoice', encode(bill, of));

export function verifyBill({ hash, offer }: Contract, { bill: shown, signature: signed }: SignedBill): void {
  const isOnContract = sameBytes(shown.contract, hash) && shown.issuedAtMs <= LATEST_DATE_MS;
  if (!isOnContract || !BILL.isSigned(shown, offer.custodian, signed))
    throw new ProtocolError('SIGNATURE_INVALID', "The invoice is not signed by the contract's custodian.");
}

/** `link` is the custodian's for the last receipt. */
export function chargesFor(contract: Contract, receipts: SignedAttestation[][], link: Uint8Array): Charge[] {
  const rulings = receipts.map((each) => verifiedRuling(contract, each));
  const last = receipts.at(-1)?.[0]?.attestation.period ?? 0;
  let previous = -1;
  return rulings.map((ruling) => {
    if (ruling.type !== 'receipt' || ruling.period <= previous || ruling.period > last)
      throw new ProtocolError('CERTIFICATE_INVALID', 'A period has no receipt, or is charged twice.');
    previous = ruling.period;
    return chargeFor(contract, ruling, unwind(link, last - ruling.period));
  });
}

export const totalOf = (charges: Charge[]): number => charges.reduce((sum, { amount }) => sum + amount, 0);

export function verifyDemand(contract: Contract, { signed, receipts }: Demand): Charge[] {
  verifyBill(contract, signed);
  const { periods, amount, link } = signed.bill;
  const charges = chargesFor(contract, receipts, link);
  if (
    periods.length > 0 &&
    charges.map(({ period }) => period).join() === periods.join() &&
    totalOf(charges) === amount
  )
    return charges;
  throw new ProtocolError('CERTIFICATE_INVALID', 'The invoice does not follow from its receipts.');
}

const paymentFields = { bill: hash32, reference: text(MAX_REFERENCE_BYTES) };
const PAYMENT = statement('custody payment', struct(paymentFields));
/** From the custodian it settles the bill. From the customer it answers the demand, and the bank can say who is right. */
export const payment = struct({ ...paymentFields, signer: publicKey, signature });
export type Payment = Infer<typeof payment>;

export function signPayment(of: Bill, reference: string, by: KeyPair): Payment {
  const fields = { bill: hashBill(of), reference };
  return { ...fields, signer: by.publicKey, signature: PAYMENT.sign(fields, by) };
}

export function verifyPayment(contract: Contract, of: Bill, shown: Payment, rosters: Roster[]): void {
  const isOfBill = sameBytes(shown.bill, hashBill(of)) && isParty(contract, shown.signer, rosters);
  if (!isOfBill || !PAYMENT.isSigned(shown, shown.signer, shown.signature))
    throw new ProtocolError('SIGNATURE_INVALID', 'The payment is not declared by a party to the contract.');
}

/** Signed by a witness of the contract, over a bill's hash: it checked the bill, and its time ran out unpaid. */
export const DEFAULT = statement('custody default', hash32);
