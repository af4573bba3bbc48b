import { HookNotFoundError } from '@workflow/errors';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startRig } from '../../../support/executor-rig.ts';

test('an unknown token and an unreachable executor are different errors', async () => {
  const rig = await startRig();
  await expect(rig.world.hooks.getByToken('unknown')).rejects.toThrow(HookNotFoundError);
  await rig.node.close();
  // The World waits some seconds for an executor to come back.
  let elapsedMs = performance.now();
  const hurried = vi.spyOn(performance, 'now').mockImplementation(() => (elapsedMs += 2000));
  onTestFinished(() => hurried.mockRestore());
  await expect(rig.world.hooks.getByToken('unknown')).rejects.toMatchObject({
    name: 'WorkflowWorldError',
    status: 503,
    code: 'EXECUTOR_UNREACHABLE',
  });
});
