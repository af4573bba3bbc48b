// The size from which a payload reaches another member's disk sooner as a blob than as Hypercore blocks.
import { type ChildProcess, fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { table } from '../cli/output.ts';
import { startBootstrap } from '../core/node/swarm/index.ts';
import { nextMessage } from './children.ts';
import type { Setup, Trial } from './crossover-process.ts';
import { median, type Report } from './report.ts';

const KB = 1024;
const MB = 1024 * KB;
const SIZES = [KB, 4 * KB, 16 * KB, 64 * KB, 256 * KB, MB, 4 * MB, 16 * MB, 64 * MB];
/** Both ways, before anything is timed, so that the first sizes do not pay for the compiler. */
const WARM_UP = { bytes: 64 * KB, rounds: 100 };

interface Row {
  bytes: number;
  blobMs: number;
  blocksMs: number;
}

const roundsAt = (bytes: number): number => (bytes <= MB ? 51 : 5);
const nameOf = (bytes: number): string => (bytes < MB ? `${bytes / KB} KiB` : `${bytes / MB} MiB`);

/** The two ways take turns, so that a noisy moment falls on both. */
async function race(sender: ChildProcess, bytes: number, rounds: number): Promise<Row> {
  const times: Record<Trial['as'], number[]> = { blob: [], blocks: [] };
  for (let round = 0; round < rounds; round++) {
    for (const as of ['blob', 'blocks'] as const) {
      sender.send({ as, bytes } satisfies Trial);
      times[as].push(Number(await nextMessage(sender)));
    }
  }
  return { bytes, blobMs: median(times.blob), blocksMs: median(times.blocks) };
}

function report(rows: Row[]): Report {
  const bytes = rows[rows.findLastIndex(({ blobMs, blocksMs }) => blobMs >= blocksMs) + 1]?.bytes ?? null;
  const lines = table([
    ['One payload, median', 'Blob', 'Hypercore blocks', 'Ratio'],
    ...rows.map((row) => [
      nameOf(row.bytes),
      `${row.blobMs.toFixed(1)} ms`,
      `${row.blocksMs.toFixed(1)} ms`,
      (row.blobMs / row.blocksMs).toFixed(2),
    ]),
  ]);
  const verdict = bytes
    ? `A blob is faster at every size from ${nameOf(bytes)} up.`
    : 'Blocks are faster even at the largest size.';
  return { figures: { crossover: { bytes, rows } }, lines: [...lines, verdict] };
}

export async function crossover(): Promise<Report> {
  // Beside the checkout's files, because a temporary directory may be in memory, where fsync is free.
  const scratch = await mkdtemp(join(import.meta.dirname, '.scratch-'));
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
  const secret = randomBytes(32).toString('hex');
  const children: ChildProcess[] = [];

  async function member(role: Setup['role']): Promise<ChildProcess> {
    const setup: Setup = { role, data: join(scratch, role), bootstrap: bootstrap.address, secret };
    const child = fork(join(import.meta.dirname, 'crossover-process.ts'), [JSON.stringify(setup)], {
      stdio: ['ignore', 2, 2, 'ipc'],
    });
    children.push(child);
    await nextMessage(child);
    return child;
  }

  try {
    await member('receiver');
    const sender = await member('sender');
    await race(sender, WARM_UP.bytes, WARM_UP.rounds);
    const rows: Row[] = [];
    for (const bytes of SIZES) rows.push(await race(sender, bytes, roundsAt(bytes)));
    return report(rows);
  } finally {
    await Promise.all(children.filter((child) => child.kill('SIGKILL')).map((child) => once(child, 'exit')));
    await bootstrap.close();
    await rm(scratch, { recursive: true, force: true });
  }
}
