// How a receipt becomes money owed. Every rail works from the same evidence, and counts in whole numbers.
import { ProtocolError } from '../protocol-error.ts';
import type { Receipt } from './attestation.ts';
import type { Contract } from './contract.ts';
import { priceOf, type RailName } from './offer.ts';
import { isLinkOf, winsAmong } from './tickets.ts';

export interface Settlement {
  /** How many times the period's price is owed. */
  quantity: number;
  /** How many tickets were drawn for that, if any were. */
  tickets: number | null;
}

export interface Rail {
  /** `link` is the custodian's own for the period. */
  settle(contract: Contract, receipt: Receipt, link: Uint8Array): Settlement;
}

const inFull: Settlement = { quantity: 1, tickets: null };

const RAILS: Record<RailName, Rail> = {
  invoice: { settle: () => inFull },

  /** Each answered challenge is a ticket, at odds that make the expected payment the price. */
  tickets: {
    settle({ ticketChain, offer }, { period, passed, links }, link) {
      const customers = links.find((each) => isLinkOf(ticketChain, period, each));
      // A customer that committed to a chain which its witnesses cannot disclose must not gain by it.
      if (!customers) return inFull;
      return { quantity: winsAmong(passed, offer.challenges, customers, link), tickets: passed };
    },
  },
};

export interface Charge extends Settlement {
  period: number;
  bytes: number;
  price: number;
  amount: number;
}

export function chargeFor(contract: Contract, receipt: Receipt, link: Uint8Array): Charge {
  const { period, bytes } = receipt;
  if (!isLinkOf(contract.signed.ticketChain, period, link))
    throw new ProtocolError('PROOF_INVALID', 'The custodian did not commit to this draw.');
  const settled = RAILS[contract.rail].settle(contract, receipt, link);
  const price = priceOf(contract.offer, bytes);
  return { period, bytes, price, ...settled, amount: settled.quantity * price };
}
