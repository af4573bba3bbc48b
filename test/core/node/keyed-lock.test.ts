import { expect, it } from 'vitest';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { gate, hasSettled } from './gate.ts';

it('runs the tasks of one key in turn, while other keys go ahead', async () => {
  const lock = new KeyedLock();
  const [first, second] = [gate(), gate()];
  void lock.run('a', first.pass);
  void lock.run('a', second.pass);
  expect(await lock.run('b', async () => 'ahead')).toBe('ahead');
  expect(await hasSettled(second.reached)).toBe(false);

  first.open();
  await second.reached;
  const third = lock.run('a', async () => 'last');
  expect(await hasSettled(third)).toBe(false);
  second.open();
  expect(await third).toBe('last');
});

it('gives a failure to its own caller alone', async () => {
  const lock = new KeyedLock();
  const [failing, next] = [
    lock.run('a', () => Promise.reject(new Error('no'))),
    lock.run('a', async () => 'yes'),
  ];
  await expect(failing).rejects.toThrow('no');
  expect(await next).toBe('yes');
});
