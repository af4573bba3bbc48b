import { createHook } from 'workflow';
import {
  type Approval,
  APPROVAL_KEY,
  type ApprovalTerms,
  MAX_RESPONDENTS_NAMED,
} from '../core/engine/approval-terms.ts';

const UNIT_MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export interface ApprovalOptions {
  /** The public keys that may respond, in hex, as `freehold key` prints them. */
  grantedTo: string[];
  /** How many of them must approve. By default one. */
  quorum?: number;
  /** A time such as `'90s'`, `'15m'` or `'14d'`, milliseconds, or a date. By default it waits for ever. */
  deadline?: string | number | Date;
  /** What respondents are shown, and what their signatures cover. */
  about?: unknown;
}

function termsOf({ grantedTo, quorum = 1, deadline }: ApprovalOptions): ApprovalTerms {
  const isKey = (key: unknown): boolean => typeof key === 'string' && /^[0-9a-f]{64}$/i.test(key);
  if (!Array.isArray(grantedTo) || !grantedTo.every(isKey) || grantedTo.length > MAX_RESPONDENTS_NAMED)
    throw new TypeError(
      `grantedTo takes up to ${MAX_RESPONDENTS_NAMED} public keys, each of 64 hexadecimal digits.`,
    );
  const keys = [...new Set(grantedTo.map((key) => key.toLowerCase()))];
  if (!Number.isInteger(quorum) || quorum < 1 || quorum > keys.length)
    throw new TypeError(
      `quorum must be a whole number from 1 to the ${keys.length} different keys in grantedTo.`,
    );
  if (deadline === undefined) return { grantedTo: keys, quorum };

  const [, count, unit] = /^(\d+) ?(ms|s|m|h|d)$/.exec(typeof deadline === 'string' ? deadline : '') ?? [];
  const ms = unit
    ? Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS]
    : typeof deadline === 'string'
      ? NaN
      : Number(deadline);
  if (!(ms >= 0 && ms <= 8.64e15))
    throw new TypeError("deadline takes a time such as '14d', milliseconds, or a Date.");
  return { grantedTo: keys, quorum, [typeof deadline === 'object' ? 'byMs' : 'withinMs']: Math.ceil(ms) };
}

/**
 * Waits in a workflow until a quorum of the named keys have approved, so many have rejected that they no longer can, or
 * the deadline has passed. It resolves only once that is final, and the signatures stay in the run's journal.
 */
export async function approval(options: ApprovalOptions): Promise<Approval> {
  const hook = createHook<Approval>({
    metadata: { [APPROVAL_KEY]: termsOf(options), about: options.about } as never,
  });
  const decided = await hook;
  hook.dispose();
  return decided;
}
