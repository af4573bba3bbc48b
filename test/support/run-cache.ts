import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** What the files of one test run share: built fixtures, and the code that their many processes compile. */
export function setup() {
  const directory = mkdtempSync(join(tmpdir(), 'freehold-test-cache-'));
  process.env.TEST_CACHE = directory;
  process.env.NODE_COMPILE_CACHE = join(directory, 'compiled');
  return () => rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
}
