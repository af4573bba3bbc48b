// A contract is an engagement that its custodian has countersigned. Unlike any other it cannot be replaced, so the
// customer cannot cut the witnesses off from a custodian and then call it unreachable.
import { sameBytes, toHex } from '../bytes.ts';
import { decode, encode, type Infer, list, optional, struct, text, uint, versioned } from '../codec.ts';
import {
  ENGAGEMENT,
  type Engagement,
  hashEngagement,
  signedEngagement,
  type SignedEngagement,
} from '../engagement.ts';
import { hash32 } from '../hash.ts';
import { MAX_BLOCK_BYTES } from '../page.ts';
import { ProtocolError } from '../protocol-error.ts';
import { type CertifiedRoster, circleOf, hasHadRole, keysOf, type Roster } from '../roster.ts';
import { type KeyPair, publicKey, publicKeys, signature, statement } from '../signature.ts';
import { type Lot, lot, lotOfBlob } from './lot.ts';
import { type Offer, priceOf, railName, signedOffer, verifyOffer } from './offer.ts';

export const MAX_CONTRACTS = 128;
const CONTRACT_NAME = /^\w[\w.-]{0,63}$/;
/** What a date can hold, with room for the longest term. */
const LATEST_START_MS = 1e15;

const noticeFields = { contract: hash32, periods: uint };
/** Signed by either party: the contract runs for this many periods in all, and no more. */
const NOTICE = statement('custody notice', struct(noticeFields));
export const notice = struct({ ...noticeFields, signer: publicKey, signature });
export type Notice = Infer<typeof notice>;

export const custodyTerms = versioned(
  'custody terms',
  1,
  struct({
    name: text(64),
    offer: signedOffer,
    /** One core or one blob. Without it, the whole circle as it grows. */
    lot: optional(lot),
    quotaBytes: uint,
    rail: railName,
    startMs: uint,
    periods: uint,
    /** The witnesses at the time of signing. One that the customer adds later has no say. */
    jury: publicKeys,
    /** The customer's half of every draw. See tickets.ts. */
    ticketChain: hash32,
    /** Ends the contract that this one renews. */
    renews: optional(notice),
  }),
);
export type Terms = Infer<typeof custodyTerms>;

export const ACCEPTANCE = statement('custody contract', struct({ contract: hash32, ticketChain: hash32 }));
export const signedContract = struct({ order: signedEngagement, ticketChain: hash32, signature });
export type SignedContract = Infer<typeof signedContract>;

export const contractFile = versioned(
  'contract',
  1,
  struct({ signed: signedContract, notice: optional(notice) }),
);
export type ContractFile = Infer<typeof contractFile>;
export const contractFiles = list(contractFile, MAX_CONTRACTS);

/** What the customer has signed. */
export interface Order extends Omit<Terms, 'offer'> {
  hash: Uint8Array;
  id: string;
  offer: Offer;
  engagement: Engagement;
}

export interface Contract extends Order, ContractFile {}

const invalid = (why: string): ProtocolError => new ProtocolError('CONTRACT_INVALID', why);

/** How long the parties stay linked after the last period, for its receipt, its invoice and its payment. */
export const settlementMsOf = ({ periodMs, dueMs, keepMs }: Offer): number => 2 * (periodMs + dueMs) + keepMs;

export const rostersOf = (circle: Uint8Array, chain: CertifiedRoster[]): Roster[] =>
  chain.map(({ roster }) => roster).filter(({ founder }) => sameBytes(circleOf(founder), circle));

/** `rosters` are those of the customer's circle, and have been verified. */
export function readOrder(order: SignedEngagement, rosters: Roster[]): Order {
  const { engagement } = order;
  const isOurs = (roster: Roster): boolean =>
    sameBytes(circleOf(roster.founder), engagement.circle) &&
    hasHadRole(roster, engagement.issuer, 'executor');
  if (!rosters.some(isOurs) || !ENGAGEMENT.isSigned(engagement, engagement.issuer, order.signature))
    throw new ProtocolError('SIGNATURE_INVALID', 'The contract is not signed by an executor of the circle.');
  const terms = decode(custodyTerms, engagement.terms);
  const offer = verifyOffer(terms.offer);
  const { startMs, periods, jury, quotaBytes } = terms;
  const isWithCustodian =
    engagement.role === 'blindpeer' &&
    engagement.urls.length === 1 &&
    engagement.vendor &&
    sameBytes(engagement.vendor, offer.custodian) &&
    engagement.expiresAtMs === startMs + periods * offer.periodMs + settlementMsOf(offer);
  if (!isWithCustodian || !CONTRACT_NAME.test(terms.name) || startMs > LATEST_START_MS)
    throw invalid('The engagement does not fit its terms.');
  if (periods < 1 || periods > offer.maxPeriods || !offer.rails.includes(terms.rail))
    throw invalid('The term or the rail is not one that the offer has.');
  if (jury.length === 0 || !rosters.some((roster) => jury.every((key) => hasHadRole(roster, key, 'witness'))))
    throw invalid('The contract names no witnesses of the circle.');
  if (terms.lot && !isWhole(terms.lot)) throw invalid('The contract names only part of a core or a blob.');
  if (!Number.isSafeInteger(priceOf(offer, quotaBytes) * periods * offer.challenges))
    throw invalid('The sums could not be counted exactly.');
  const hash = hashEngagement(engagement);
  return { ...terms, hash, id: toHex(hash), offer, engagement };
}

function isWhole(named: Lot): boolean {
  const { holding, start, count, largestBytes } = named;
  if (count === 0 || holding.type === 'keys') return false;
  if (holding.type === 'blob') return sameBytes(encode(lot, named), encode(lot, lotOfBlob(holding)));
  return start === 0 && count === holding.head.length && largestBytes <= MAX_BLOCK_BYTES;
}

export function readContract({ signed, notice: given }: ContractFile, rosters: Roster[]): Contract {
  const order = readOrder(signed.order, rosters);
  const accepted = { contract: order.hash, ticketChain: signed.ticketChain };
  if (!ACCEPTANCE.isSigned(accepted, order.offer.custodian, signed.signature))
    throw new ProtocolError('SIGNATURE_INVALID', 'The contract is not signed by its custodian.');
  return withNotice({ ...order, signed, notice: null }, given, rosters);
}

export const isJuryOf = ({ jury }: Order, roster: Roster): boolean =>
  sameBytes(encode(publicKeys, jury), encode(publicKeys, keysOf(roster, 'witness')));

export const isParty = ({ offer }: Order, key: Uint8Array, rosters: Roster[]): boolean =>
  sameBytes(key, offer.custodian) || rosters.some((roster) => hasHadRole(roster, key, 'executor'));

export function signNotice({ hash }: Order, periods: number, by: KeyPair): Notice {
  const fields = { contract: hash, periods };
  return { ...fields, signer: by.publicKey, signature: NOTICE.sign(fields, by) };
}

/** The earliest end wins. Returns `contract` itself if the notice brings no earlier one. */
export function withNotice(contract: Contract, given: Notice | null, rosters: Roster[]): Contract {
  if (!given || given.periods >= periodsOf(contract)) return contract;
  const isByParty = sameBytes(given.contract, contract.hash) && isParty(contract, given.signer, rosters);
  if (isByParty && NOTICE.isSigned(given, given.signer, given.signature))
    return { ...contract, notice: given };
  throw new ProtocolError('SIGNATURE_INVALID', 'The notice is not signed by a party to the contract.');
}

export const periodsOf = ({ notice: given, periods }: Contract): number => given?.periods ?? periods;
/** Counted from 0, and negative before the start. */
export const periodAt = ({ startMs, offer }: Order, atMs: number): number =>
  Math.floor((atMs - startMs) / offer.periodMs);
export const startOfPeriod = ({ startMs, offer }: Order, period: number): number =>
  startMs + period * offer.periodMs;
export const endOf = (contract: Contract): number => startOfPeriod(contract, periodsOf(contract));
export const settledAt = (contract: Contract): number => endOf(contract) + settlementMsOf(contract.offer);

export type Phase = 'pending' | 'in force' | 'ended';

export function phaseOf(contract: Contract, atMs: number): Phase {
  if (atMs >= endOf(contract) || periodsOf(contract) === 0) return 'ended';
  return atMs < contract.startMs ? 'pending' : 'in force';
}
