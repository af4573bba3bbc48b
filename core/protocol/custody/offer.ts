// What a custodian sells. An offer has no date: it stands for as long as its custodian signs contracts on it.
import { encode, type Infer, list, oneOf, struct, text, uint, versioned } from '../codec.ts';
import { digest } from '../hash.ts';
import { ProtocolError } from '../protocol-error.ts';
import { publicKey, signature, statement } from '../signature.ts';
import { DAY_MS } from '../timer.ts';

export const RAIL_NAMES = ['invoice', 'tickets'] as const;
export const railName = oneOf('rail', RAIL_NAMES);
export type RailName = Infer<typeof railName>;

export const CURRENCY = /^[A-Z][A-Z0-9]{2,11}$/;
export const MAX_LABEL_BYTES = 500;

/** The least and the most that each number may be, so that no offer can keep a witness busy. */
export const OFFER_LIMITS = {
  price: [0, 1e9],
  unitBytes: [1, 1e15],
  periodMs: [1000, 366 * DAY_MS],
  maxPeriods: [1, 4096],
  challenges: [1, 1000],
  ranges: [1, 512],
  responseMs: [10, 60_000],
  dueMs: [0, 366 * DAY_MS],
  keepMs: [0, 366 * DAY_MS],
} as const;
export const MIN_MS_PER_CHALLENGE = 100;

const offer = versioned(
  'offer',
  1,
  struct({
    custodian: publicKey,
    label: text(MAX_LABEL_BYTES),
    /** Where the money goes. It is part of the contract, so that a forged invoice cannot change it. */
    payTo: text(MAX_LABEL_BYTES),
    currency: text(12),
    /** In the currency's smallest unit, for one period and each `unitBytes` that is begun. */
    price: uint,
    unitBytes: uint,
    rails: list(railName, 16),
    periodMs: uint,
    maxPeriods: uint,
    /** How many each witness puts in a period, how many ranges each has, and how long its answer may take. */
    challenges: uint,
    ranges: uint,
    responseMs: uint,
    /** From when the witnesses are shown an invoice. */
    dueMs: uint,
    /** How long the data outlives its contract. */
    keepMs: uint,
  }),
);
export type Offer = Infer<typeof offer>;
export const OFFER = statement('custody offer', offer);

export const signedOffer = struct({ offer, signature });
export type SignedOffer = Infer<typeof signedOffer>;

export const hashOffer = (of: Offer): Uint8Array => digest('custody offer', encode(offer, of));

export function verifyOffer({ offer: shown, signature: signed }: SignedOffer): Offer {
  if (!OFFER.isSigned(shown, shown.custodian, signed))
    throw new ProtocolError('SIGNATURE_INVALID', 'The offer is not signed by its custodian.');
  const isWithinLimits = Object.entries(OFFER_LIMITS).every(([name, [least, most]]) => {
    const value = shown[name as keyof typeof OFFER_LIMITS];
    return value >= least && value <= most;
  });
  if (
    isWithinLimits &&
    CURRENCY.test(shown.currency) &&
    shown.periodMs >= shown.challenges * MIN_MS_PER_CHALLENGE
  )
    return shown;
  throw new ProtocolError('CONTRACT_INVALID', 'The offer is outside the limits of the protocol.');
}

/** What one period costs with this much held. */
export const priceOf = ({ price, unitBytes }: Offer, bytes: number): number =>
  price * Math.ceil(bytes / unitBytes);
