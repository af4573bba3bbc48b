import { join } from 'node:path';
import { expect, test } from 'vitest';
import { lacksNamespaces } from '../../support/netns.ts';
import { ROOT } from '../../support/scratch.ts';
import { terminal } from '../../support/terminal.ts';

test.skipIf(lacksNamespaces)('payments survive a short run of chaos', { timeout: 600_000 }, async () => {
  const main = join(ROOT, 'test/chaos/main.ts');
  const { code, stdout, stderr } = await terminal().launch([
    process.execPath,
    main,
    '--faults',
    '8',
    '--seed',
    '3',
  ]).ended;
  expect([code, stdout], stderr).toEqual([0, expect.stringContaining('8 faults passed.')]);
});
