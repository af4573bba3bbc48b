import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { ROOT } from '../../support/scratch.ts';

const PROGRAM = `
  import { setImmediate as turn } from 'node:timers/promises';
  import { getHeapSpaceStatistics } from 'node:v8';
  import { boundYoungGeneration } from ${JSON.stringify(join(ROOT, 'core/node/young-generation.ts'))};
  boundYoungGeneration();
  const survivors = [];
  for (let made = 0; made < 8_000_000; made++) {
    survivors[made % 400_000] = { made, also: [made] };
    if (made % 5000 === 0) await turn();
  }
  console.log(getHeapSpaceStatistics().find((each) => each.space_name === 'new_space').space_size / 2 ** 20);
`;

async function megabytesAfterChurn(...flags: string[]) {
  const run = promisify(execFile);
  return Number((await run(process.execPath, [...flags, '--input-type=module', '-e', PROGRAM])).stdout);
}

it('stops the room for new objects at 32 MB, unless Node was given a ceiling', async () => {
  expect(await megabytesAfterChurn()).toBeLessThanOrEqual(32);
  expect(await megabytesAfterChurn('--max-semi-space-size=64')).toBeGreaterThan(32);
}, 30_000);
