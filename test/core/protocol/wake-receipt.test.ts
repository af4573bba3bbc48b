import fc from 'fast-check';
import { expect, it } from 'vitest';
import { sameTimer, timerOf } from '../../../core/protocol/timer.ts';
import { addTallies, figuresOf, NO_WAKES, tallyOf } from '../../../core/protocol/wake-receipt.ts';
import { filled } from './samples.ts';

const timer = timerOf(filled(1), 'wrun_1', 'wait_1', 5);

it('makes a handle that depends on the key, the run, the sleep and the time', () => {
  expect(sameTimer(timer, timerOf(filled(1), 'wrun_1', 'wait_1', 5))).toBe(true);
  const others = [
    timerOf(filled(2), 'wrun_1', 'wait_1', 5),
    timerOf(filled(1), 'wrun_2', 'wait_1', 5),
    timerOf(filled(1), 'wrun_1', 'wait_2', 5),
    timerOf(filled(1), 'wrun_1', 'wait_1', 6),
  ];
  for (const { handle } of others) expect(handle).not.toEqual(timer.handle);
});

it('gives percentiles that are never too low, and at most a fifth too high', () => {
  const lateness = fc.oneof(fc.nat(100), fc.nat(2 ** 31 - 1));
  fc.assert(
    fc.property(fc.array(lateness, { minLength: 1, maxLength: 150 }), (all) => {
      const total = all
        .map((latenessMs) => tallyOf({ ...timer, latenessMs, after: 'rival' }))
        .reduce(addTallies);
      const { p50, p99, max } = figuresOf(total).latenessMs;
      const sorted = all.toSorted((a, b) => a - b);
      for (const [shown, share] of [
        [p50!, 0.5],
        [p99!, 0.99],
      ] as const) {
        const exact = sorted[Math.ceil(share * all.length) - 1]!;
        expect(shown).toBeGreaterThanOrEqual(exact);
        expect(shown).toBeLessThanOrEqual(1.2 * (exact + 1));
      }
      expect(max).toBe(sorted.at(-1));
    }),
  );
});

it('has no percentiles without a delivery', () => {
  expect(figuresOf({ ...NO_WAKES, missed: 2 }).latenessMs).toEqual({
    p50: null,
    p90: null,
    p99: null,
    max: null,
  });
});
