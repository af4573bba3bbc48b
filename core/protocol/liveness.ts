// When a witness may say that an executor is silent. Times are from its own monotonic clock, and from no message.
import type { Policy } from './manifest.ts';

export const LIVENESS_PROFILES = {
  standard: { graceMs: 5000, windowMs: 10_000, cooldownMs: 30_000 },
  lan: { graceMs: 250, windowMs: 1000, cooldownMs: 2000 },
} as const satisfies Record<string, Policy['liveness']>;

/** No manifest may make a shorter silence count. */
export const MIN_WINDOW_MS = LIVENESS_PROFILES.lan.windowMs;
export const MAX_WINDOW_MS = 3_600_000;
/** A witness that was itself paused for the window has not yet heard silence. */
export const PINGS_PER_WINDOW = 5;

export interface Watch {
  /** When the executor last answered a challenge. */
  answeredAtMs: number;
}

export interface OpenChallenge {
  openedAtMs: number;
  windowMs: number;
  /** How long one answer excuses an executor from further challenges. */
  cooldownMs: number;
  /** How often the executor has been asked. */
  asked: number;
}

export function watchOn(
  { answeredAtMs }: Watch,
  challenge: OpenChallenge,
  nowMs: number,
): 'ask' | 'dismiss' | 'attest' {
  const { openedAtMs, windowMs, cooldownMs, asked } = challenge;
  if (answeredAtMs + cooldownMs >= openedAtMs) return 'dismiss';
  return nowMs - openedAtMs >= windowMs && asked >= PINGS_PER_WINDOW ? 'attest' : 'ask';
}
