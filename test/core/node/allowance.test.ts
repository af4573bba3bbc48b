import { expect, it } from 'vitest';
import { Allowance } from '../../../core/node/allowance.ts';
import { systemClock } from '../../../core/node/clock.ts';

function takenAt(perSecond: number, wanted: number, timesMs: number[]) {
  let nowMs = 0;
  const allowance = new Allowance({ ...systemClock, monotonicMs: () => nowMs }, perSecond);
  return timesMs.map((atMs) => ((nowMs = atMs), allowance.take(wanted)));
}

it('refills over time, up to one second of its rate', () => {
  expect(takenAt(4, 3, [0, 0, 249, 251, 9000, 9000])).toEqual([3, 1, 0, 1, 3, 1]);
});

it('lets one through now and then at a rate below one a second', () => {
  expect(takenAt(0.5, 1, [0, 1000, 2000, 60_000, 60_000])).toEqual([1, 0, 1, 1, 0]);
});
