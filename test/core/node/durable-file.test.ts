import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { writeDurably } from '../../../core/node/durable-file.ts';
import { scratch } from '../../support/scratch.ts';

it('leaves the old file, and nothing else, when a write breaks off', async () => {
  const path = scratch({ a: 'old' });
  async function* broken() {
    yield Buffer.from('new');
    throw new Error('broke off');
  }
  await expect(writeDurably(join(path, 'a'), broken())).rejects.toThrow('broke off');
  expect([readdirSync(path), readFileSync(join(path, 'a'), 'utf8')]).toEqual([['a'], 'old']);
});
