import { getEventListeners } from 'node:events';
import { expect, it } from 'vitest';
import { Notices } from '../../../core/node/notices.ts';
import { hasSettled } from './gate.ts';

const HOUR_MS = 3_600_000;

it('wakes every watcher of a key, and no other', async () => {
  const notices = new Notices();
  const { signal } = new AbortController();
  const watches = ['a', 'a', 'b'].map((key) => notices.watch(key, HOUR_MS, signal));
  notices.notify('a');
  expect(await Promise.all(watches.map(({ done }) => hasSettled(done)))).toEqual([true, true, false]);
  watches[2]!.stop();
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

it('keeps a new watch when an old one is stopped again', async () => {
  const notices = new Notices();
  const { signal } = new AbortController();
  const old = notices.watch('a', HOUR_MS, signal);
  notices.notify('a');
  const { done } = notices.watch('a', HOUR_MS, signal);
  old.stop();
  expect(await hasSettled(done)).toBe(false);
  notices.notify('a');
  expect(await hasSettled(done)).toBe(true);
});

it('ends a watch at its deadline or at an abort, early or late', async () => {
  const notices = new Notices();
  const late = new AbortController();
  const watches = [
    notices.watch('a', 1, new AbortController().signal),
    notices.watch('a', HOUR_MS, AbortSignal.abort()),
    notices.watch('a', HOUR_MS, late.signal),
  ];
  late.abort();
  await expect(Promise.all(watches.map(({ done }) => done))).resolves.toHaveLength(3);
});
