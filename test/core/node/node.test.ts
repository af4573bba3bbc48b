import { expect, it } from 'vitest';
import { isOwned } from '../../../core/node/data-directory.ts';
import { testNode } from './test-node.ts';

it('closes its parts once, in reverse, past a failure, and holds the lock until the last', async () => {
  const node = await testNode();
  const seen: unknown[] = [];
  node.onClose(() => void seen.push(['first', isOwned(node.data.path)]));
  node.onClose(() => Promise.reject(new Error('stuck')));
  node.onClose(() => void seen.push(['last', node.closing.aborted]));
  await Promise.all([node.close(), node.close()]);
  expect(seen).toEqual([
    ['last', true],
    ['first', true],
  ]);
  expect(isOwned(node.data.path)).toBe(false);
});
