// How one witness comes to its word on one period.
import { type Infer, struct, uint, versioned } from '../codec.ts';
import type { Attestation, Verdict } from './attestation.ts';
import type { Offer } from './offer.ts';

/** An unanswered challenge is put this many times, each with a new nonce and new ranges. */
export const ATTEMPTS = 3;
/** Long enough for a custodian to restart, and short enough for all attempts to end before the next challenge. */
export const retryMsOf = ({ periodMs, challenges }: Offer): number => periodMs / challenges / 8;

export const sitting = versioned('sitting', 1, struct({ period: uint, passed: uint, bytes: uint }));
export type Sitting = Infer<typeof sitting>;
export type Finding = Omit<Attestation, 'contract' | 'link'>;

/** `scheduled` is at a time of the witness's own choosing. Any other challenge is `asked` for, by someone else. */
export type Occasion = 'scheduled' | 'asked';

/**
 * One wrong answer spoils a period, whenever it is given. Silence and passes count only at times that nobody else
 * chose: a customer could otherwise wait for a restart, or crowd the custodian, and then ask for a challenge.
 */
export function hear(
  before: Sitting,
  occasion: Occasion,
  { verdict, bytes }: { verdict: Verdict; bytes: number },
): { store: Sitting; attest?: Finding } {
  if (occasion === 'asked' && verdict !== 'wrong') return { store: before };
  if (verdict === 'pass') return { store: { ...before, passed: before.passed + 1, bytes } };
  return { store: before, attest: { ...before, verdict } };
}

/** At the end of a period that nothing spoiled. A witness that put no challenge says nothing. */
export const adjourn = (last: Sitting): Finding | undefined =>
  last.passed > 0 ? { ...last, verdict: 'pass' } : undefined;
