import { onTestFinished } from 'vitest';
import type { NodeSettings } from '../../../core/node/config.ts';
import { openNode } from '../../../core/node/node.ts';
import { scratch } from '../../support/scratch.ts';

/** A silent node that lasts as long as the test. */
export async function testNode(path = scratch(), settings: Partial<NodeSettings> = {}) {
  const node = await openNode(path, { log_level: 'silent', min_free_mb: 0, ...settings }, 'test');
  onTestFinished(() => node.close());
  return node;
}
