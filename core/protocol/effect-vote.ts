// What a witness tells a gateway about a caller and an effect, and what a gateway makes of the answers.
import { sameBytes } from './bytes.ts';
import { fixed, type Infer, list, oneOf, struct, uint, versioned } from './codec.ts';
import { type Dossier, tenureIn } from './dossier.ts';
import { runId } from './manifest.ts';
import { finalityQuorum } from './roster.ts';
import { publicKey } from './signature.ts';

export const ATTEMPT_BYTES = 16;
export const MAX_ATTEMPTS_PER_CLAIM = 16;

/** Who a request says that it comes from. */
export const caller = struct({ runId, epoch: uint, executor: publicKey });
export type Caller = Infer<typeof caller>;

/** `unknown` is no vote. Nor is `other`, from a minority: it may back a rival header that is about to lose. */
export const verdict = oneOf('verdict', ['affirmed', 'fenced', 'ended', 'other', 'unknown']);
export type Verdict = Infer<typeof verdict>;

/** `lastClosed` is the last epoch that the reducer has closed. A witness that joined later never sealed that one. */
export function verdictOn(known: Dossier | undefined, lastClosed: number, asking: Caller): Verdict {
  if (asking.epoch <= lastClosed) return 'fenced';
  if (!known) return 'unknown';
  const { id, executor } = tenureIn(known);
  if (id.epoch !== asking.epoch) return id.epoch > asking.epoch ? 'fenced' : 'unknown';
  if (!sameBytes(executor, asking.executor)) return 'other';
  if (known.sealed) return 'fenced';
  if (known.abstains) return 'unknown';
  return known.ending ? 'ended' : 'affirmed';
}

/** A final closure implies a sealed quorum, which every majority meets. So no caller from before it is affirmed. */
export function tally(verdicts: Verdict[], voters: number): Exclude<Verdict, 'other'> {
  const isMajority = (wanted: Verdict): boolean =>
    verdicts.filter((each) => each === wanted).length >= finalityQuorum(voters);
  if (verdicts.includes('fenced') || isMajority('other')) return 'fenced';
  if (verdicts.includes('ended')) return 'ended';
  return isMajority('affirmed') ? 'affirmed' : 'unknown';
}

export const attempt = fixed(ATTEMPT_BYTES);
export const attempts = list(attempt, MAX_ATTEMPTS_PER_CLAIM);

export const effectClaim = versioned(
  'effect claim',
  1,
  struct({
    /** More than one only at a witness that copied from others, and cannot tell which of them won. */
    holders: attempts,
    /** Attempts that fired nothing, the latest last. Without these, a claim that arrives late would hold for good. */
    released: attempts,
  }),
);
export type EffectClaim = Infer<typeof effectClaim>;

export const UNCLAIMED: EffectClaim = { holders: [], released: [] };

const isAmong = (one: Uint8Array, all: Uint8Array[]): boolean => all.some((each) => sameBytes(each, one));
const distinct = (all: Uint8Array[]): Uint8Array[] =>
  all.filter((one, at) => !isAmong(one, all.slice(0, at)));

/** Forgetting a release, or keeping a holder too many, can only raise a doubt. It cannot repeat an effect. */
export function mergeClaims(ours: EffectClaim, theirs: EffectClaim): EffectClaim {
  const released = distinct([...ours.released, ...theirs.released]);
  const holders = distinct([...ours.holders, ...theirs.holders]).filter((each) => !isAmong(each, released));
  return {
    holders: holders.slice(0, MAX_ATTEMPTS_PER_CLAIM),
    released: released.slice(-MAX_ATTEMPTS_PER_CLAIM),
  };
}

export const releaseClaim = (held: EffectClaim, given: Uint8Array[]): EffectClaim =>
  mergeClaims(held, { holders: [], released: given });

/** A key goes to one attempt at a time, so two attempts cannot each have a majority. */
export function grantClaim(held: EffectClaim, to: Uint8Array): { store: EffectClaim; isGranted: boolean } {
  const isGranted = !isAmong(to, held.released) && held.holders.every((each) => sameBytes(each, to));
  return { store: isGranted ? { ...held, holders: [to] } : held, isGranted };
}

/** An attempt that nobody makes, and so nobody releases. */
const DOUBT = new Uint8Array(ATTEMPT_BYTES);

/** Keeps the key from every later attempt, even if its holder releases it. */
export const doubtClaim = (held: EffectClaim): EffectClaim =>
  mergeClaims({ ...UNCLAIMED, holders: [DOUBT] }, held);
