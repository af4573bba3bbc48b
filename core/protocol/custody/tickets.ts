// The draw for tickets. Each party commits in the contract to a chain of hashes, with one link for each period. The
// witnesses disclose the customer's link with their receipt, and the custodian its own with its invoice. So neither
// can choose its link, know the other's while the period runs, or gain by keeping its own back.
import crypto from 'hypercore-crypto';
import { sameBytes, toUtf8 } from '../bytes.ts';
import { encode, uint32 } from '../codec.ts';
import { digest, keyedDigest } from '../hash.ts';

const STEP = digest('ticket chain');

/** The link of the period that many earlier. The one before the first is the commitment. */
export function unwind(link: Uint8Array, periods: number): Uint8Array {
  for (let step = 0; step < periods; step++) link = crypto.hash([STEP, link]);
  return link;
}

/** `name` is that of the contract's engagement, which no two contracts share. Period -1 gives the commitment. */
export const linkOf = (secret: Uint8Array, name: string, periods: number, period: number): Uint8Array =>
  unwind(keyedDigest('ticket chain', secret, toUtf8(name)), periods - 1 - period);

export const isLinkOf = (commitment: Uint8Array, period: number, link: Uint8Array): boolean =>
  sameBytes(unwind(link, period + 1), commitment);

/** How many of the first `tickets` win, if each does once in `odds`. */
export function winsAmong(
  tickets: number,
  odds: number,
  customers: Uint8Array,
  custodians: Uint8Array,
): number {
  const wins = (ticket: number): boolean => {
    const drawn = digest('ticket', customers, custodians, encode(uint32, ticket));
    return drawn.reduce((rest, byte) => (256 * rest + byte) % odds, 0) === 0;
  };
  return Array.from({ length: tickets }, (_, ticket) => ticket).filter(wins).length;
}
