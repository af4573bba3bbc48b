import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { corestoreAt } from '../../../core/journal/corestore.ts';
import { scratch } from '../../support/scratch.ts';

function openFilesUnder(path: string) {
  return readdirSync('/proc/self/fd').filter((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith(path);
    } catch {
      return false;
    }
  }).length;
}

it.runIf(process.platform === 'linux')(
  'keeps fewer files open than a large store has, and reads them all',
  async () => {
    const path = scratch();
    const corestore = corestoreAt(path);
    await corestore.ready();
    const { rocks } = corestore.storage;
    // Keys that only ascend leave a file for each flush, since compaction has nothing to merge.
    const keys = Array.from({ length: 700 }, (_, at) => String(1000 + at));
    for (const key of keys) {
      await rocks.put(key, key);
      await rocks.flush();
    }
    for (const key of keys) expect(String(await rocks.get(key))).toBe(key);
    const [stored, open] = [readdirSync(join(path, 'db')).length, openFilesUnder(path)];
    await corestore.close();
    expect(stored).toBeGreaterThan(650);
    expect(open).toBeLessThan(600);
  },
  60_000,
);
