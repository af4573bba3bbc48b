// Every call between a circle and its wake services. None carries a run id, a name or a key that opens anything.
import {
  fixed,
  type Infer,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  union,
  versioned,
} from '../../protocol/codec.ts';
import { publicKey } from '../../protocol/signature.ts';
import { timer, timerFields } from '../../protocol/timer.ts';
import { MAX_WAKES_PER_RING, signedReceipt, TALLY_DAYS } from '../../protocol/wake-receipt.ts';
import type { Call, VendorCall } from '../vendors/calls.ts';

export const MAX_TIMERS_PER_READ = 1024;
export const MAX_CHALLENGES_PER_CALL = 16;
export const MAX_WEBHOOK_URL_BYTES = 2048;
const MAX_PROBLEM_LENGTH = 300;
/** What a member lets one service ask of it in a second, for each kind of call. */
export const TIMERS_PER_SECOND = 5000;
/** How far ahead a service reads. */
export const LOOKAHEAD_MS = 10_000;
/** A timer that is set for sooner than this may be in a stretch that has been read, so the executor sends it. */
export const NEWS_MS = LOOKAHEAD_MS + 5000;

/** The `terms` of a wake service's engagement. */
export const wakeTerms = versioned(
  'terms of a wake service',
  1,
  struct({
    /** How long an unanswered wake waits before it becomes a challenge. */
    graceMs: uint,
    webhook: optional(struct({ url: text(MAX_WEBHOOK_URL_BYTES), secret: fixed(32) })),
  }),
);
export type WakeTerms = Infer<typeof wakeTerms>;

const problem = optional(text(4 * MAX_PROBLEM_LENGTH));
export const shortened = (reason: string | null): string | null =>
  reason && reason.slice(0, MAX_PROBLEM_LENGTH).toWellFormed();

const stretch = struct({ after: optional(timer), untilMs: uint, limit: uint });
export type Stretch = Infer<typeof stretch>;

const listing = struct({
  /** In order, each with the executor to wake. Fewer than `limit` means that there are no more. */
  timers: list(struct({ ...timerFields, executor: publicKey }), MAX_TIMERS_PER_READ),
  /** When the first one beyond the stretch is due, and how many there are in all. */
  laterAtMs: optional(uint),
  pending: uint,
  fault: problem,
});
export type Listing = Infer<typeof listing>;

const toMember = <Q, A>(
  method: string,
  request: Call<Q, A>['request'],
  answer: Call<Q, A>['answer'],
): VendorCall<Q, A> => ({
  role: 'wake',
  method,
  request,
  answer,
});

// To the witnesses, or to the executor of a circle that has none.

/** A stretch of every executor's horizon. It may list a timer that has moved on with its run. */
export const AHEAD = toMember('ahead', stretch, listing);
/** The runs whose next timer is due, by their acknowledged heads, and who leads each now. */
export const OVERDUE = toMember('overdue', stretch, listing);

export const verdict = oneOf('verdict', ['unknown', 'early', 'busy', 'hearing', 'excused', 'upheld']);
export type Verdict = Infer<typeof verdict>;
/** Answered at once, with how each stands. The witnesses and the standbys do the rest. */
export const CHALLENGE = toMember(
  'challenge',
  list(timer, MAX_CHALLENGES_PER_CALL),
  list(verdict, MAX_CHALLENGES_PER_CALL),
);

// To an executor.

const outcome = union('outcome of a wake', {
  countersigned: {},
  /** This service has a receipt for it already. */
  repeated: {},
  /** It was cancelled, or its run is elsewhere. */
  unknown: {},
  early: { byMs: uint },
});
export type Outcome = Infer<typeof outcome>;

export const RING = toMember(
  'ring',
  list(timer, MAX_WAKES_PER_RING),
  struct({ outcomes: list(outcome, MAX_WAKES_PER_RING), receipt: optional(signedReceipt) }),
);
/** The caller's tallies from this day on, each as a receipt. */
export const RECEIPTS = toMember('receipts', uint, list(signedReceipt, TALLY_DAYS + 1));

// From an executor to a service.

export const NEWS = {
  method: 'news',
  request: struct({ timers: list(timer, MAX_TIMERS_PER_READ), laterAtMs: optional(uint) }),
  answer: struct({}),
};
/** Answered with whatever keeps the service from doing all that it was hired for. */
export const STANDING = { method: 'standing', request: struct({}), answer: problem };
