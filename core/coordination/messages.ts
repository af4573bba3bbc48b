// Every call between the members of a circle: who may make it, what it carries, and what comes back.
// Each is safe to repeat.
import { MAX_SHARDS, shard } from '../journal/horizon/horizons.ts';
import { act } from '../protocol/acts/act.ts';
import { ballot } from '../protocol/acts/ballot.ts';
import { petition } from '../protocol/acts/petition.ts';
import { basis, challenge } from '../protocol/basis.ts';
import {
  batch,
  cosigned,
  finalCheckpoint,
  MAX_CHECKPOINTS_PER_BATCH,
  proposal,
} from '../protocol/checkpoint/certificate.ts';
import {
  bool,
  bytes,
  type Codec,
  fixed,
  type Infer,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  union,
} from '../protocol/codec.ts';
import { coordinationEvent, MAX_EXPIRIES_PER_EVENT, signedSeal } from '../protocol/coordination-events.ts';
import { signedAttestation } from '../protocol/custody/attestation.ts';
import { payment, signedBill } from '../protocol/custody/bill.ts';
import { contractFiles } from '../protocol/custody/contract.ts';
import { spots } from '../protocol/custody/lot.ts';
import { credentials, dossier, ending, timerNote } from '../protocol/dossier.ts';
import { effectClaim } from '../protocol/effect-vote.ts';
import { signedEngagements } from '../protocol/engagement.ts';
import { enrolment } from '../protocol/enrolment.ts';
import { certifiedSuccession, succession } from '../protocol/epoch.ts';
import { hash32 } from '../protocol/hash.ts';
import { correlationId } from '../protocol/intent.ts';
import { availability, runId } from '../protocol/manifest.ts';
import { signedMotion } from '../protocol/motion.ts';
import { page } from '../protocol/page.ts';
import { question } from '../protocol/readiness.ts';
import { recap } from '../protocol/recap.ts';
import { certifiedCuts } from '../protocol/reducer.ts';
import { MAX_MEMBERS, partyName, type Role, rosterChain } from '../protocol/roster.ts';
import { publicKey, signature } from '../protocol/signature.ts';
import { SUBJECT_ID_BYTES, subjectKey } from '../protocol/subject-key.ts';
import { cutFields } from '../protocol/tree.ts';
import { service, tally } from '../protocol/wake-receipt.ts';
import { auditResult, docketRequest, shortfall, testimony } from './custody/testimony.ts';

export const MAX_PAGES_PER_SHIPMENT = 64;
export const MAX_FEED_ITEMS = 256;
export const ACTS_PER_PAGE = 32;
export const ACTS_WAIT_MS = 5000;
export const MAX_CLAIMS_PER_TOKEN = 32;
export const MAX_SERVICES_REPORTED = 1024;
const MAX_RELEASE_BYTES = 8 * 1024 * 1024;
const MAX_QUESTION_BYTES = 64 * 1024;
const MAX_ANSWER_BYTES = 8 * 1024 * 1024;

const nothing = struct({});
const runIds = list(runId, MAX_EXPIRIES_PER_EVENT);
const pruned = struct({ runs: uint, freedBytes: uint });
const effectRow = text(512);

export const shipment = struct({
  credentials,
  /** The checkpoint below which the sender has no blocks, for a holder that may lack them. */
  base: optional(finalCheckpoint),
  /** Taken in order, up to the first that does not fit. */
  pages: list(struct({ page, warrant: optional(signature) }), MAX_PAGES_PER_SHIPMENT),
  ending: optional(ending),
  timerNote: optional(timerNote),
  /** False to have blocks kept without a vote, which even a sealed witness does. */
  wantsVote: bool,
});
export type Shipment = Infer<typeof shipment>;

export const receipt = union('receipt', {
  taken: {
    /** A witness's acknowledgment of each page's head. */
    signatures: list(signature, MAX_PAGES_PER_SHIPMENT),
    /** How many blocks of the epoch it has taken in all, by which a writer learns that it has lost some. */
    blocks: uint,
  },
  behind: { signer: publicKey, length: uint },
  refused: { reason: oneOf('refusal', ['sealed', 'conflict', 'keyless', 'other epoch']), dossier },
});
export type Receipt = Infer<typeof receipt>;

/** The bundle on which a party's new runs start. Its description is sealed for that party's executors. */
export const release = struct({
  party: partyName,
  atMs: uint,
  infohash: hash32,
  sealed: bytes(MAX_RELEASE_BYTES),
});
export type Release = Infer<typeof release>;
export const releases = list(release, MAX_MEMBERS);

const subjectKeys = list(subjectKey, MAX_FEED_ITEMS);
/** The caller hands over its own changes, and asks for the other's. */
export const subjectSwap = struct({ mine: subjectKeys, after: uint });
export const subjectPage = struct({ keys: subjectKeys, change: uint });

/** One attempt of one hook to get a token. */
export const claim = struct({ runId, hookId: correlationId, epoch: uint, attempt: fixed(16), atMs: uint });
export type Claim = Infer<typeof claim>;
export const claims = list(claim, MAX_CLAIMS_PER_TOKEN);

/** Signed by the witness that gave it out, so that it can be shown to have forgotten something. */
export const feedPlace = struct({ boot: fixed(16), change: uint });
export const feedCursor = struct({ place: feedPlace, signature });
export type FeedCursor = Infer<typeof feedCursor>;

interface Call<Q, A> {
  /** `anyone` is a peer that has the admission key, and may not be in the roster yet. */
  from: Role | 'member' | 'anyone';
  request: Codec<Q>;
  answer: Codec<A>;
}
const call = <Q, A>(from: Call<Q, A>['from'], request: Codec<Q>, answer: Codec<A>): Call<Q, A> => ({
  from,
  request,
  answer,
});

const feedRequest = struct({
  cursor: optional(feedCursor),
  released: list(struct({ party: partyName, atMs: uint }), MAX_MEMBERS),
});

export const CALLS = {
  // To any member.
  rosters: call('anyone', rosterChain, rosterChain),
  enrol: call('anyone', enrolment, nothing),
  /** An executor also says the oldest generation under whose keys it may still write. */
  ping: call('member', nothing, struct({ isReady: bool, generation: optional(uint) })),
  /** The wall clock. Nothing rests on it: it is for `doctor`. */
  clock: call('member', nothing, uint),
  engagements: call('member', signedEngagements, signedEngagements),
  contracts: call('member', contractFiles, contractFiles),
  hold: call('executor', shipment, receipt),
  publish: call('executor', release, nothing),
  read: call('member', struct({ signer: publicKey, ...cutFields, start: uint }), optional(page)),
  closedEpoch: call('member', struct({ runId, epoch: uint }), optional(certifiedSuccession)),
  prune: call('member', nothing, pruned),

  // To a witness.
  look: call('member', runId, optional(dossier)),
  feed: call(
    'member',
    feedRequest,
    struct({
      dossiers: list(dossier, MAX_FEED_ITEMS),
      cursor: feedCursor,
      hasMore: bool,
      releases,
    }),
  ),
  /** Answered once `feed` would have something to tell, or after a while. */
  news: call('member', feedRequest, nothing),
  challenge: call('executor', challenge, optional(signature)),
  seal: call(
    'executor',
    struct({ credentials, basis, base: optional(finalCheckpoint) }),
    struct({ dossier, seal: optional(signedSeal), certified: certifiedCuts }),
  ),
  /** Answered with the event's position once it is final, whatever the reducer made of it. */
  propose: call('executor', coordinationEvent, struct({ position: uint, refused: optional(text(64)) })),
  standing: call(
    'member',
    struct({ runId, position: uint }),
    struct({ last: optional(struct({ succession, signature })), certified: certifiedCuts }),
  ),
  endorse: call('witness', uint, signature),
  /** With the key of the Autobase's own state, from which the caller goes on. */
  recap: call('witness', nothing, struct({ recap: optional(recap), system: hash32, skipped: uint })),
  /** From a witness that has copied what it must before a leaver goes. */
  caughtUp: call('witness', nothing, optional(signature)),
  /** These two are answered once they are final, or with the reason for their refusal. */
  move: call('member', signedMotion, nothing),
  petition: call('executor', petition, nothing),
  /** The acts that follow this number, each signed as final. It waits a while if there are none. */
  acts: call('executor', uint, list(struct({ number: uint, act, signature }), ACTS_PER_PAGE)),
  /** Signed if the witness's own clock has passed the deadline. */
  lapsed: call('executor', ballot, optional(signature)),
  /** Has the witness fetch a blob that no journal names yet. */
  keep: call('executor', struct({ runId, infohash: hash32 }), nothing),
  /** The readiness challenge, and the successor's answer to it. */
  question: call('executor', struct({ credentials, succession }), question),
  examine: call('executor', struct({ succession, answer: signature }), signature),
  subjects: call('member', subjectSwap, subjectPage),
  /** Every key of one subject, once `mine` are on disk. */
  subject: call('executor', struct({ subject: fixed(SUBJECT_ID_BYTES), mine: subjectKeys }), subjectKeys),
  claim: call('executor', struct({ tokenHash: hash32, claim: optional(claim) }), claims),
  /** Without `attempt`, every claim of the hook. */
  release: call(
    'executor',
    struct({ tokenHash: hash32, runId, hookId: correlationId, attempt: optional(fixed(16)) }),
    nothing,
  ),
  allClaims: call('witness', optional(hash32), list(struct({ tokenHash: hash32, claims }), MAX_FEED_ITEMS)),
  /** Also to the founder, which held the claims on effects before there was a witness. */
  allEffects: call(
    'witness',
    optional(effectRow),
    struct({
      hasInherited: bool,
      rows: list(struct({ key: effectRow, value: effectClaim }), MAX_FEED_ITEMS),
    }),
  ),
  /** What the witness holds of the caller's horizon. */
  shards: call('executor', nothing, list(shard, MAX_SHARDS)),
  /** Without a page, the day has no timers left. False asks for the shard from its beginning. */
  shelve: call('executor', struct({ day: uint, pending: uint, page: optional(page) }), bool),

  // To a witness, about checkpoints and expiry.
  /** Signed as one batch, if it has no objection to any. */
  vouch: call(
    'executor',
    list(cosigned, MAX_CHECKPOINTS_PER_BATCH),
    struct({
      signature: optional(signature),
      objections: list(struct({ index: uint, rule: text(64) }), MAX_CHECKPOINTS_PER_BATCH),
    }),
  ),
  finalBatch: call('executor', struct({ batch, position: uint }), optional(signature)),
  checkpointed: call(
    'executor',
    struct({ credentials, checkpoint: finalCheckpoint, isPruned: bool }),
    nothing,
  ),
  expired: call('member', runIds, list(bool, MAX_EXPIRIES_PER_EVENT)),
  /** Signed if they have all expired. */
  spent: call('witness', runIds, optional(signature)),
  tombstones: call(
    'witness',
    optional(runId),
    struct({ tombstones: list(struct({ runId, atMs: uint }), MAX_EXPIRIES_PER_EVENT), horizon: runId }),
  ),

  // To a witness, about custody.
  docket: call('member', docketRequest, testimony),
  /** Null while the custodian has taken nothing. */
  audit: call('executor', hash32, optional(auditResult)),
  /** The caller saw the custodian fail. If that was by a wrong answer, the witness tries those spots for itself. */
  accuse: call(
    'witness',
    struct({ contract: hash32, period: uint, suspects: optional(spots) }),
    optional(signedAttestation),
  ),
  pay: call('executor', struct({ signed: signedBill, payment }), nothing),
  shortfall: call('member', availability, shortfall),

  // To an executor.
  /** A wake service says that the run's timer is overdue. The executor puts it first, and answers as to a ping. */
  summon: call('witness', runId, struct({ isReady: bool })),
  /** The witness would now sign this challenge, which names one run. */
  overdue: call('witness', challenge, nothing),
  /** The sums of the tallies from this day on. */
  tallies: call('member', uint, list(struct({ service, tally }), MAX_SERVICES_REPORTED)),
  /** Without a basis, it asks only whether the executor could, and has it catch up. Answered with how things then stand. */
  takeOver: call('executor', struct({ credentials, basis: optional(basis) }), credentials),
  /** Answered once it has done a cosigner's duties. */
  cosign: call('executor', proposal, signature),
  /** What it wrote to the journal of a closed epoch that it led, from `start` on. */
  overrun: call('member', struct({ runId, epoch: uint, start: uint }), optional(page)),

  // To an indexer.
  /** `prune`, for one that is a guest in the caller's own process. */
  pruneGuest: call('executor', nothing, pruned),
  /** A question about runs and its answer, both in CBOR. */
  consult: call('executor', bytes(MAX_QUESTION_BYTES), bytes(MAX_ANSWER_BYTES)),
};

export type Method = keyof typeof CALLS;
export type Request<M extends Method> = Infer<(typeof CALLS)[M]['request']>;
export type Answer<M extends Method> = Infer<(typeof CALLS)[M]['answer']>;
