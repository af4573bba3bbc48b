// The custody channel: every call between a custodian, the members of a circle, and a visitor.
import { MAX_BLOB_BYTES } from '../../blobs/infohash.ts';
import { HASH_BYTES, PIECE_BYTES } from '../../blobs/merkle.ts';
import { bool, bytes, type Codec, type Infer, list, optional, struct, uint } from '../../protocol/codec.ts';
import { demand, payment } from '../../protocol/custody/bill.ts';
import { contractFile, MAX_CONTRACTS, notice, signedContract } from '../../protocol/custody/contract.ts';
import { lot } from '../../protocol/custody/lot.ts';
import { signedOffer } from '../../protocol/custody/offer.ts';
import { dossier } from '../../protocol/dossier.ts';
import { signedEngagement } from '../../protocol/engagement.ts';
import { hash32 } from '../../protocol/hash.ts';
import { signedHead } from '../../protocol/head.ts';
import { runId } from '../../protocol/manifest.ts';
import { rosterChain } from '../../protocol/roster.ts';
import { CALLS, MAX_FEED_ITEMS, receipt, releases, shipment, subjectPage, subjectSwap } from '../messages.ts';
import type { VendorCall } from '../vendors/calls.ts';
import { answer, challenge } from './possession.ts';
import { testimony } from './testimony.ts';

export const MAX_LOTS_PER_PAGE = MAX_FEED_ITEMS;
/** How long a witness keeps a request for more lots waiting while it has none. */
export const LOTS_WAIT_MS = 5000;

const nothing = struct({});
const call = <Q, A>(name: string, request: Codec<Q>, answered: Codec<A>): VendorCall<Q, A> => ({
  role: 'blindpeer',
  method: `custody.${name}`,
  request,
  answer: answered,
});
const under = <T>(wanted: Codec<T>): Codec<{ contract: Uint8Array; wanted: T }> =>
  struct({ contract: hash32, wanted });

// Reading what a contract covers. The custodian asks members, and whoever recovers asks the custodian.
export const READ = call('read', under(CALLS.read.request), CALLS.read.answer);
export const CLOSED_EPOCH = call('closedEpoch', under(CALLS.closedEpoch.request), CALLS.closedEpoch.answer);
export const LAYOUT = call(
  'layout',
  under(hash32),
  optional(struct({ size: uint, pieceHashes: bytes((MAX_BLOB_BYTES / PIECE_BYTES) * HASH_BYTES) })),
);
export const PIECE = call(
  'piece',
  under(struct({ infohash: hash32, index: uint })),
  optional(bytes(PIECE_BYTES)),
);

// From a custodian to a witness.

/** What a restored executor needs beside the runs. */
export const fixtures = struct({ releases, log: optional(signedHead) });
export type Fixtures = Infer<typeof fixtures>;

const lotPage = struct({
  /** The first lot's number, which is past the one asked for if the catalogue has been made anew. */
  from: uint,
  /** One that the witness has pruned or deleted since it listed it is not owed. */
  lots: list(struct({ lot, runId: optional(runId), isOwed: bool }), MAX_LOTS_PER_PAGE),
  dossiers: list(dossier, MAX_LOTS_PER_PAGE),
  /** With the last page there is. */
  fixtures: optional(fixtures),
});
export type LotPage = Infer<typeof lotPage>;

/** By asking, the custodian says that all before `held` in this witness's catalogue is on its disk. */
export const LOTS = call('lots', struct({ contracts: list(hash32, MAX_CONTRACTS), held: uint }), lotPage);
export const EXPIRED_RUNS = call('expired', under(CALLS.expired.request), CALLS.expired.answer);
export const SUBJECTS = call('subjects', under(subjectSwap), subjectPage);
export const DOCKET = call(
  'docket',
  struct({ contract: hash32, from: uint, notice: optional(notice) }),
  testimony,
);
export const DEMAND = call('demand', under(demand), nothing);
export const PAID = call('paid', under(payment), nothing);

// From a member to a custodian.
export const CHALLENGE = call('challenge', challenge, answer);
export const HOLD = call('hold', under(shipment), receipt);

// From a visitor to a custodian.
export const QUOTE = call('quote', nothing, struct({ signed: signedOffer, freeBytes: uint }));
export const SIGN = call('sign', struct({ rosters: rosterChain, order: signedEngagement }), signedContract);

// From a visitor that has a circle's recovery key.
const inventory = struct({
  rosters: rosterChain,
  /** How many of the circle's witnesses are linked to the custodian now. */
  witnessesLinked: uint,
  held: list(struct({ file: contractFile, fixtures, takenAtMs: uint }), MAX_CONTRACTS),
});
export const INVENTORY = call('inventory', hash32, inventory);
export const RUNS = call('runs', under(optional(runId)), list(dossier, MAX_FEED_ITEMS));
export const SUBJECTS_HELD = call('subjectsHeld', under(uint), subjectPage);
