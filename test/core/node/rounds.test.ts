import { expect, it, vi } from 'vitest';
import { Rounds } from '../../../core/node/rounds.ts';
import { gate, hasSettled } from './gate.ts';

it('serves those who ask during a round with one later round, never with that one', async () => {
  const [first, second] = [gate(), gate()];
  const task = vi.fn().mockImplementationOnce(first.pass).mockImplementationOnce(second.pass);
  const rounds = new Rounds(task);
  const early = [rounds.request(), rounds.request()];
  await first.reached;
  const late = [rounds.request(), rounds.request(), rounds.latest];
  expect(await hasSettled(second.reached)).toBe(false);

  first.open();
  await Promise.all(early);
  expect(await hasSettled(Promise.race(late))).toBe(false);
  second.open();
  await Promise.all(late);
  expect(task).toHaveBeenCalledTimes(2);
});

it('reports a failed round to its callers and to `latest`, and goes on', async () => {
  const rounds = new Rounds(vi.fn().mockRejectedValueOnce(new Error('EIO')).mockResolvedValue(undefined));
  await expect(rounds.request()).rejects.toThrow('EIO');
  await expect(rounds.latest).rejects.toThrow('EIO');
  await expect(rounds.request()).resolves.toBeUndefined();
});
