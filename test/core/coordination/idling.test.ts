import { afterAll, afterEach, beforeAll, expect, it, vi } from 'vitest';
import { Follower } from '../../../core/coordination/follower.ts';
import type { Release } from '../../../core/coordination/messages.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { systemClock } from '../../../core/node/clock.ts';
import { NO_BYTES } from '../../../core/protocol/bytes.ts';
import { NEWS_WAIT_MS } from '../../../roles/witness/feed.ts';
import { LocalCircle } from '../../support/local-circle.ts';

const local = new LocalCircle();
let seat: Seat;

beforeAll(async () => {
  seat = await (await local.found()).seat('founder');
  await local.addWitnesses(seat.circle, 'witness');
});
afterEach(() => void vi.restoreAllMocks());
afterAll(() => local.close());

it('has a follower wait at a quiet witness, which answers when it has news', async () => {
  const { circle, blobs, membership } = seat;
  // Only news can end the wait then.
  const { after } = systemClock;
  const timers = vi
    .spyOn(systemClock, 'after')
    .mockImplementation((delayMs, task) => after(delayMs === NEWS_WAIT_MS ? 3_600_000 : delayMs, task));
  const asked = vi.spyOn(circle, 'ask');
  const methods = () => asked.mock.calls.map(([, method]) => method).filter((each) => /feed|news/.test(each));
  const taken: Release[] = [];
  new Follower(circle, {
    onRun: async () => undefined,
    onRelease: async (release) => void taken.push(release),
    released: () => taken,
  }).start(1);
  await expect.poll(() => timers.mock.calls.map(([delayMs]) => delayMs)).toContain(NEWS_WAIT_MS);
  await expect.poll(methods).toEqual(['feed', 'feed', 'news']);

  const infohash = await blobs.put(Buffer.from('a bundle'));
  await circle.poll('publish', { party: membership.party, atMs: 1, infohash, sealed: NO_BYTES });
  await expect.poll(methods).toEqual(['feed', 'feed', 'news', 'feed', 'news']);
  expect(taken).toMatchObject([{ atMs: 1 }]);
});

it('repeats a task on demand until it is done, and once more for a demand that came during a turn', async () => {
  const turns = [
    () => false,
    () => Promise.reject(new Error('It failed.')),
    () => (demand(), true),
    () => true,
    () => true,
  ];
  const task = vi.fn(async () => turns.shift()!());
  const demand = seat.circle.repeatOnDemand('Testing', 1, task);
  demand();
  demand();
  await expect.poll(() => task).toHaveBeenCalledTimes(4);
  demand();
  await expect.poll(() => task).toHaveBeenCalledTimes(5);
});
