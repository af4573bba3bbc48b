// What the machine does to an executor in this process. Each change ends with the test.
import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { onTestFinished } from 'vitest';

export const DAY_MS = 86_400_000;

/** Moves this thread's wall clock, and leaves its timers alone. */
export function shiftClock(byMs: number) {
  const before = Date.now;
  Date.now = () => before() + byMs;
  onTestFinished(() => void (Date.now = before));
}

/** Makes every disk report that it is full, until the function that this returns is called. */
export function fillDisk() {
  const { statfs } = fs;
  const use = (replacement: unknown) => {
    fs.statfs = replacement as typeof statfs;
    syncBuiltinESMExports();
  };
  use(async (path: string) => ({ ...(await statfs(path)), bavail: 0 }));
  onTestFinished(() => use(statfs));
  return () => use(statfs);
}

/** Keeps every fdatasync from starting until `release`. */
export async function holdSyncs() {
  const file = await fs.open(import.meta.filename);
  const prototype = Object.getPrototypeOf(file);
  await file.close();
  const { datasync } = prototype;
  const [reached, released] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  prototype.datasync = async function () {
    reached.resolve();
    await released.promise;
    return datasync.call(this);
  };
  const release = () => {
    prototype.datasync = datasync;
    released.resolve();
  };
  onTestFinished(release);
  return { reached: reached.promise, release };
}
