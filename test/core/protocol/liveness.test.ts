import { expect, it } from 'vitest';
import { PINGS_PER_WINDOW, watchOn } from '../../../core/protocol/liveness.ts';

const OPENED_AT_MS = 50_000;

function verdict({ answeredAtMs = -Infinity, elapsedMs = 1000, asked = PINGS_PER_WINDOW }) {
  const challenge = { openedAtMs: OPENED_AT_MS, windowMs: 1000, cooldownMs: 2000, asked };
  return watchOn({ answeredAtMs }, challenge, OPENED_AT_MS + elapsedMs);
}

it('attests only after the whole window', () => {
  expect([999, 1000].map((elapsedMs) => verdict({ elapsedMs }))).toEqual(['ask', 'attest']);
});

it('does not take its own pause for silence', () => {
  expect(verdict({ elapsedMs: 60_000, asked: PINGS_PER_WINDOW - 1 })).toBe('ask');
});

it('dismisses a challenge that was answered, however late in the window', () => {
  expect(verdict({ answeredAtMs: OPENED_AT_MS + 1000 })).toBe('dismiss');
});

it('lets one answer excuse an executor for the cooldown, and no longer', () => {
  const verdicts = [2000, 2001].map((agoMs) => verdict({ answeredAtMs: OPENED_AT_MS - agoMs }));
  expect(verdicts).toEqual(['dismiss', 'attest']);
});
