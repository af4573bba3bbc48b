import { expect, test } from 'vitest';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Turns } from '../../../core/node/turns.ts';
import { coded } from '../protocol/coded.ts';

test('refuses a task that finds the line full or waits too long, and gives up their places', async () => {
  const turns = new Turns(1, {
    maxWaiting: 1,
    maxWaitMs: 1,
    refusal: (why) => new FreeholdError('BLOB_UNAVAILABLE', why),
  });
  const first = Promise.withResolvers<void>();
  const quick = () => turns.run(() => Promise.resolve('ran'));
  const running = turns.run(() => first.promise);
  await Promise.all([
    expect(quick()).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'behind others')),
    expect(quick()).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'others are waiting')),
  ]);
  const next = quick();
  first.resolve();
  expect([await running, await next, turns.size]).toEqual([undefined, 'ran', 0]);
});
