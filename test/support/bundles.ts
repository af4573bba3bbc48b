import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { buildApp } from '../../core/engine/build/build-app.ts';
import { ROOT } from './scratch.ts';

/** The bundle of a folder in test/fixtures. Whichever test file wants it first builds it for all. */
export async function fixtureBundle(name: string): Promise<Uint8Array> {
  const file = join(process.env.TEST_CACHE!, name);
  const lock = `${file}.building`;
  while (!existsSync(file)) {
    if (!tryLock(lock)) {
      await delay(100);
      continue;
    }
    try {
      writeFileSync(join(lock, name), (await buildApp(join(ROOT, 'test/fixtures', name))).packed);
      renameSync(join(lock, name), file);
    } finally {
      rmSync(lock, { recursive: true });
    }
  }
  return new Uint8Array(readFileSync(file));
}

function tryLock(path: string) {
  try {
    mkdirSync(path);
    return true;
  } catch (error: any) {
    if (error.code !== 'EEXIST') throw error;
    return false;
  }
}
