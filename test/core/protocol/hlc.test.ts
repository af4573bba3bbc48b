import { expect, it } from 'vitest';
import { isAfter, tick } from '../../../core/protocol/hlc.ts';

const at = (physicalMs: number, logical: number) => ({ physicalMs, logical });

it.each([
  ['follows a wall clock that has moved on', at(10, 7), 11, at(11, 0)],
  ['counts while the wall clock stands still', at(10, 7), 10, at(10, 8)],
  ['counts when the wall clock goes back', at(10, 7), 3, at(10, 8)],
  ['uses the last value of the counter', at(10, 2 ** 32 - 2), 10, at(10, 2 ** 32 - 1)],
  ['carries a full counter into the next millisecond', at(10, 2 ** 32 - 1), 10, at(11, 0)],
])('%s', (_what, last, wallMs, next) => {
  expect(tick(last, wallMs)).toEqual(next);
  expect([isAfter(next, last), isAfter(last, next), isAfter(next, next)]).toEqual([true, false, false]);
});
