// A disk that really fills: a small tmpfs, which takes the right to mount one.
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { expectAllToFinish, fillUntilRefused } from '../support/full-disk.ts';
import { serve } from '../support/served.ts';
import { terminal } from '../support/terminal.ts';

const MEGABYTE = 1024 * 1024;

async function onSmallDisk(minFreeMb: number) {
  const shell = terminal();
  const disk = shell.path('disk');
  mkdirSync(disk);
  // Too small for RocksDB to reserve its whole log ahead, so that each write needs new space.
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=17m', 'tmpfs', disk]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', disk]));
  const start = () =>
    serve(shell, ['executor', '--data', 'disk/data'], { env: { FREEHOLD_MIN_FREE_MB: String(minFreeMb) } });
  return {
    start,
    node: await (await start()).deployTour(),
    fillAllBut(bytes: number) {
      const { bavail, bsize } = statfsSync(disk);
      writeFileSync(shell.path('disk/filler'), Buffer.alloc(bavail * bsize - bytes));
    },
    makeRoom: () => rmSync(shell.path('disk/filler')),
  };
}

test('short of space, the node refuses new runs, and takes them again by itself once there is room', async () => {
  const { node, fillAllBut, makeRoom } = await onSmallDisk(4);
  fillAllBut(4.25 * MEGABYTE);
  const acknowledged = await fillUntilRefused(node, 'DISK_FULL');
  makeRoom();
  await expect.poll(async () => (await node.fetch('/readyz')).status).toBe(200);
  await expectAllToFinish(node, acknowledged);
});

test('with no space at all, the node acknowledges nothing that a restart does not find', async () => {
  const { node, start, fillAllBut, makeRoom } = await onSmallDisk(0);
  fillAllBut(MEGABYTE / 2);
  const acknowledged = await fillUntilRefused(node, 'DISK_FULL');
  await node.process.kill();
  makeRoom();
  await expectAllToFinish(await start(), acknowledged);
});
