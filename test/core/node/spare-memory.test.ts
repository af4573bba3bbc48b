import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { createLog } from '../../../core/node/node.ts';
import { returnSpareMemory } from '../../../core/node/spare-memory.ts';
import { ROOT } from '../../support/scratch.ts';

/** Returns the function that lets one look pass for each share of a core, and counts the trims among them. */
function watched(trim: () => Promise<void>) {
  let [usedMs, trims] = [0, 0];
  const timers: { delayMs: number; task: () => void }[] = [];
  returnSpareMemory(
    { log: createLog('test', 'error'), closing: new AbortController().signal },
    { after: (delayMs, task) => (timers.push({ delayMs, task }), () => undefined) },
    { usedMs: () => usedMs, open: async () => () => (trims++, trim()) },
  );
  return async (...shares: number[]) => {
    trims = 0;
    for (const share of shares) {
      const timer = timers.pop();
      usedMs += share * (timer?.delayMs ?? 0);
      timer?.task();
      await turn();
    }
    return trims;
  };
}

it('trims for a while after each spell of work, and neither before nor during one', async () => {
  const pass = watched(async () => undefined);
  expect([await pass(0.01, 0.01), await pass(1, 0.5, 0.2)]).toEqual([0, 0]);
  expect([await pass(...Array(40).fill(0.001)), await pass(1, 0.01)]).toEqual([16, 1]);
});

it('trims now and then under a light load', async () => {
  const pass = watched(async () => undefined);
  expect(await pass(...Array(30).fill(0.04))).toBe(10);
});

it('tries just once where there is no way to trim', async () => {
  const pass = watched(() => Promise.reject(new Error('No such library')));
  expect(await pass(1, 0, 0, 1, 0)).toBe(1);
});

const { glibcVersionRuntime } = (process.report.getReport() as any).header;

it.skipIf(!glibcVersionRuntime)('gives back the gaps between what is still in use', async () => {
  const script = `
    const { openAllocator } = await import(${JSON.stringify(join(ROOT, 'core/node/spare-memory.ts'))});
    const trim = await openAllocator();
    let buffers = Array.from({ length: 4000 }, () => Buffer.alloc(65536, 1));
    buffers = buffers.filter((_, index) => index % 100 === 99);
    gc();
    gc();
    const before = process.memoryUsage.rss();
    await trim();
    console.log((before - process.memoryUsage.rss()) / (4000 * 65536), buffers.length);`;
  const flags = ['--expose-gc', '--no-concurrent-array-buffer-sweeping', '--input-type=module'];
  const { stdout } = await promisify(execFile)(process.execPath, [...flags, '-e', script]);
  expect(parseFloat(stdout)).toBeGreaterThan(0.5);
});
