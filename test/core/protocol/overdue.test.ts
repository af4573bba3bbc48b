import { expect, it } from 'vitest';
import { LIVENESS_PROFILES, PINGS_PER_WINDOW } from '../../../core/protocol/liveness.ts';
import {
  attests,
  type Docket,
  docketFor,
  isOverdue,
  MAX_EXCUSES,
  mayBeHeard,
  rule,
} from '../../../core/protocol/overdue.ts';

const { standard } = LIVENESS_PROFILES;
const { graceMs, windowMs, cooldownMs } = standard;
const fresh = docketFor(undefined, 0, 'a');

/** A hearing that opens at time 0, as it stands when its window is over. */
const heard = (docket: Docket, hasAnswered: boolean) =>
  rule(docket, { openedAtMs: 0, asked: PINGS_PER_WINDOW, hasAnswered }, standard, windowMs)!;

/** How many hearings an executor that always answers gets through, and the docket after the first that it does not. */
function excusesOf(docket: Docket): [number, Docket] {
  for (let count = 0; count < 100; count++)
    if ((docket = heard(docket, true)).ruling!.verdict === 'upheld') return [count, docket];
  return [Infinity, docket];
}

it('hears nothing within the grace', () => {
  expect(isOverdue(1000, standard, 1000 + graceMs - 1)).toBe(false);
  expect(isOverdue(1000, standard, 1000 + graceMs)).toBe(true);
});

it('upholds a challenge only after a whole window in which the witness itself kept asking', () => {
  const silence = { openedAtMs: 0, asked: PINGS_PER_WINDOW, hasAnswered: false };
  expect(rule(fresh, silence, standard, windowMs - 1)).toBeUndefined();
  expect(rule(fresh, { ...silence, asked: PINGS_PER_WINDOW - 1 }, standard, 10 * windowMs)).toBeUndefined();
  expect(attests(heard(fresh, false), standard, windowMs)).toBe(true);
});

it('lets an answer excuse one timer a bounded number of times, each for a cooldown', () => {
  const excused = heard(fresh, true);
  expect(attests(excused, standard, windowMs)).toBe(false);
  expect(mayBeHeard(excused, standard, windowMs + cooldownMs - 1)).toBe(false);
  expect(mayBeHeard(excused, standard, windowMs + cooldownMs)).toBe(true);
  expect(excusesOf(fresh)[0]).toBe(MAX_EXCUSES);
});

it('gives an executor without excuses the whole window to serve the timer', () => {
  const hearing = { openedAtMs: 0, asked: PINGS_PER_WINDOW, hasAnswered: true };
  expect(rule({ ...fresh, excuses: MAX_EXCUSES }, hearing, standard, windowMs - 1)).toBeUndefined();
});

it('lets an old ruling lapse', () => {
  expect(attests(heard(fresh, false), standard, 3 * windowMs + cooldownMs)).toBe(false);
});

it('passes a timer that nobody can serve round the executors once, and then only from one that is silent', () => {
  let docket: Docket | undefined;
  const excuses = ['a', 'b', 'a'].map((executor, epoch) => {
    const [count, after] = excusesOf(docketFor(docket, epoch, executor));
    docket = after;
    return count;
  });
  expect(excuses).toEqual([MAX_EXCUSES, MAX_EXCUSES, Infinity]);
  expect(heard(docket!, false).ruling!.verdict).toBe('upheld');
});

it('does not hold a handoff against the executor that gave the run away', () => {
  expect(docketFor(heard(fresh, true), 1, 'b')).toEqual(docketFor(undefined, 1, 'b'));
});
