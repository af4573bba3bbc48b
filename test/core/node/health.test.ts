import { once } from 'node:events';
import { statfs } from 'node:fs/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { testNode } from './test-node.ts';

vi.mock('node:fs/promises', { spy: true });

it.each([
  [Object.assign(new Error('full'), { code: 'ENOSPC' }), 'DISK_FULL'],
  [new Error('IO error: No space left on device'), 'DISK_FULL'],
  [new Error('EIO'), 'STORAGE_FAILED'],
])('stays failed with its first failure, %s', async (cause, code) => {
  const { health } = await testNode();
  const changed = vi.fn();
  health.on('change', changed);
  expect(health.fail(cause)).toBe(health.fail(new Error('later')));
  expect(() => health.assertIntact()).toThrow(coded(code, cause.message));
  expect(() => health.assertRoom()).toThrow(coded(code));
  expect(changed).toHaveBeenCalledOnce();
});

it('refuses only new work while the disk is low, and recovers by itself', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const freeMb = (bavail: number) =>
    vi.mocked(statfs).mockResolvedValueOnce({ bavail, bsize: 2 ** 20 } as never);
  freeMb(63);
  const { health } = await testNode(scratch(), { min_free_mb: 64 });
  expect(() => health.assertRoom()).toThrow(coded('DISK_FULL', '64 MB'));
  expect(() => health.assertIntact()).not.toThrow();

  freeMb(64);
  vi.advanceTimersToNextTimer();
  await once(health, 'change');
  expect(health.problem).toBeUndefined();
});
