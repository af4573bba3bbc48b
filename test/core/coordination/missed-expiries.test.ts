import { expect, it } from 'vitest';
import { MissedExpiries } from '../../../core/coordination/history/missed-expiries.ts';

/** A holder of one run, in a circle of three witnesses. */
function holder() {
  const held = new Set(['run']);
  const missed = new MissedExpiries();
  const mortal: any = { scan: async ({ after }: any) => (after ? [] : [...held].map((key) => ({ key }))) };
  const hear = (...answers: boolean[]) =>
    missed.sweep(
      mortal,
      3,
      async () => answers.map((answer) => [answer]),
      async (runId) => void held.delete(runId),
    );
  return { held, hear };
}

it('asks again soon when the first witnesses it reaches disagree', async () => {
  const { held, hear } = holder();
  expect([await hear(true, false), held.size]).toEqual([1000, 1]);
  expect([await hear(true, false, true), held.size]).toEqual([600_000, 0]);
});

it('asks ever more seldom while they go on disagreeing', async () => {
  const { hear } = holder();
  const waits = [];
  while (waits.length < 12) waits.push((await hear(true, false)) / 1000);
  expect(waits).toEqual([1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]);
  expect([await hear(false, false), await hear(false, true)]).toEqual([600_000, 1000]);
});

it('deletes nothing on the word of a minority', async () => {
  const { held, hear } = holder();
  await expect(hear(true)).rejects.toMatchObject({ code: 'NO_QUORUM' });
  expect(held.size).toBe(1);
});
