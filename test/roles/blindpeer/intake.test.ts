import { expect, it } from 'vitest';
import { Intake } from '../../../roles/blindpeer/intake.ts';

const HELD = 10;

/** How many gaps are noted while one page of one lot is taken. */
async function gapsIn(from: number, isOwed: boolean) {
  const closing = new AbortController();
  const { promise: taken, resolve } = Promise.withResolvers<void>();
  let gaps = 0;
  const vault: any = {
    live: [{}],
    places: { get: async () => HELD, put: () => undefined },
    swapSubjects: async () => undefined,
    noteGap: () => gaps++,
    take: async () => closing.abort(),
    customer: {
      linked: new Set(['witness']),
      linkedIn: () => ['witness'],
      ask: async () => ({ from, lots: [{ lot: { count: 1, largestBytes: 1 }, isOwed }] }),
    },
  };
  new Intake({ closing: closing.signal } as any, { sync: async () => resolve() } as any, vault).review();
  await taken;
  return gaps;
}

it.each([
  ['no gap in a page that goes on from its place', HELD, true, 0],
  ['a gap in a lot that is no longer owed', HELD, false, 1],
  ['a gap when a new edition begins past its place', HELD + 1, true, 1],
])('notes %s', async (_, from, isOwed, gaps) => {
  expect(await gapsIn(from, isOwed)).toBe(gaps);
});
