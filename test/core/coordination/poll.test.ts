import { expect, it } from 'vitest';
import { poll } from '../../../core/coordination/poll.ts';
import { systemClock } from '../../../core/node/clock.ts';

const VOTERS = ['a', 'b', 'c'];
const viewOfOneSet = () => ({ witnessSet: Uint8Array.of(1), clock: systemClock });

it('says how many answered when they are too few', async () => {
  const ask = (voter: string) => (voter === 'a' ? Promise.resolve(voter) : Promise.reject(new Error('down')));
  await expect(poll(viewOfOneSet(), VOTERS, ask, {})).rejects.toThrow(/needs 2 .* has 1\./);
});

it('refuses enough answers if the witnesses changed meanwhile, and says that', async () => {
  const view = viewOfOneSet();
  const polled = poll(view, VOTERS, (voter) => Promise.resolve(voter), {});
  view.witnessSet = Uint8Array.of(2);
  await expect(polled).rejects.toMatchObject({
    code: 'NO_QUORUM',
    message: expect.stringContaining('witnesses changed'),
  });
});
