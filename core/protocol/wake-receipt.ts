// What an executor signs for a wake service. Each receipt carries the day's running totals, so the last one of a day
// proves all before it, and a service that has lost its disk needs only that one again.
import { sameBytes } from './bytes.ts';
import { type Infer, list, oneOf, struct, text, uint, versioned } from './codec.ts';
import { MAX_URL_BYTES } from './engagement.ts';
import { hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import { circleOf, hasHadRole, type Roster } from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';
import { timerFields } from './timer.ts';

export const MAX_WAKES_PER_RING = 256;
/** For how many days an executor keeps its tallies. */
export const TALLY_DAYS = 400;
/** Four to each doubling, so a percentile is at most 19% too high. The last holds all beyond 49 days. */
const BUCKETS_PER_OCTAVE = 4;
const BUCKETS = 32 * BUCKETS_PER_OCTAVE;

const wake = struct({
  ...timerFields,
  latenessMs: uint,
  /** Who had got there already. `own timer` is the executor's, and says that no rival had. */
  after: oneOf('forerunner', ['nobody', 'own timer', 'rival']),
});
export type Wake = Infer<typeof wake>;

export const tally = struct({
  delivered: uint,
  /** Those that came before every rival's, and among them those that woke the run. */
  firsts: uint,
  woke: uint,
  missed: uint,
  /** How many deliveries fell in each bucket of lateness. */
  lateness: list(uint, BUCKETS),
  maxLatenessMs: uint,
});
export type Tally = Infer<typeof tally>;

export const NO_WAKES: Tally = {
  delivered: 0,
  firsts: 0,
  woke: 0,
  missed: 0,
  lateness: [],
  maxLatenessMs: 0,
};

/** A name may pass to another vendor, and its record must not. */
export const service = struct({ name: text(128), url: text(MAX_URL_BYTES) });
export type Service = Infer<typeof service>;

const receipt = versioned(
  'wake receipt',
  1,
  struct({
    circle: hash32,
    executor: publicKey,
    service,
    day: uint,
    /** Empty in one that only restates the tally. */
    wakes: list(wake, MAX_WAKES_PER_RING),
    /** All that this executor has counted for the service on that day, these wakes included. */
    tally,
  }),
);
export type Receipt = Infer<typeof receipt>;
export const RECEIPT = statement('wake receipt', receipt);

export const signedReceipt = struct({ receipt, signature });
export type SignedReceipt = Infer<typeof signedReceipt>;

export function verifyReceipt({ receipt: shown, signature: signed }: SignedReceipt, of: Roster): void {
  const isByExecutor =
    sameBytes(shown.circle, circleOf(of.founder)) && hasHadRole(of, shown.executor, 'executor');
  if (!isByExecutor || !RECEIPT.isSigned(shown, shown.executor, signed))
    throw new ProtocolError('SIGNATURE_INVALID', 'The receipt is not signed by an executor of the circle.');
}

/** Tallies only grow, so of two for one day the larger is the later. */
export const supersedes = (shown: Tally, held: Tally): boolean =>
  shown.delivered > held.delivered || (shown.delivered === held.delivered && shown.missed > held.missed);

export function tallyOf({ latenessMs, after }: Wake): Tally {
  const bucket = Math.min(Math.ceil(BUCKETS_PER_OCTAVE * Math.log2(latenessMs + 1)), BUCKETS - 1);
  return {
    delivered: 1,
    firsts: Number(after !== 'rival'),
    woke: Number(after === 'nobody'),
    missed: 0,
    lateness: Array.from({ length: bucket + 1 }, (_, index) => Number(index === bucket)),
    maxLatenessMs: latenessMs,
  };
}

export function addTallies(a: Tally, b: Tally): Tally {
  const length = Math.max(a.lateness.length, b.lateness.length);
  return {
    delivered: a.delivered + b.delivered,
    firsts: a.firsts + b.firsts,
    woke: a.woke + b.woke,
    missed: a.missed + b.missed,
    lateness: Array.from({ length }, (_, index) => (a.lateness[index] ?? 0) + (b.lateness[index] ?? 0)),
    maxLatenessMs: Math.max(a.maxLatenessMs, b.maxLatenessMs),
  };
}

/** A tally as people read it. */
export interface Figures extends Omit<Tally, 'lateness' | 'maxLatenessMs'> {
  latenessMs: Record<'p50' | 'p90' | 'p99' | 'max', number | null>;
}

/** Percentiles are the upper edges of their buckets, so they never flatter a service. */
export function figuresOf({ lateness, maxLatenessMs, ...counts }: Tally): Figures {
  const percentile = (share: number): number | null => {
    if (counts.delivered === 0) return null;
    let seen = 0;
    const bucket = lateness.findIndex((count) => (seen += count) >= share * counts.delivered);
    const isBounded = bucket >= 0 && bucket < BUCKETS - 1;
    return Math.min(isBounded ? Math.floor(2 ** (bucket / BUCKETS_PER_OCTAVE)) - 1 : Infinity, maxLatenessMs);
  };
  const [p50, p90, p99] = [percentile(0.5), percentile(0.9), percentile(0.99)];
  return { ...counts, latenessMs: { p50, p90, p99, max: percentile(1) } };
}
