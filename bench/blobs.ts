// One large object between two processes, by Freehold and by libtorrent. Linux only, for /proc.
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { table } from '../cli/output.ts';
import { layoutOf } from '../core/blobs/infohash.ts';
import { toHex } from '../core/protocol/bytes.ts';
import { peakMegabytes } from './usage.ts';
import { median, type Report } from './report.ts';

const MEGABYTES = 1000;
const ROUNDS = 3;
const PYTHON = '/usr/bin/python3';
const FREEHOLD = [process.execPath, join(import.meta.dirname, '../cli/main.ts')];
const LIBTORRENT = [PYTHON, join(import.meta.dirname, '../test/system/libtorrent_peer.py')];

function* randomMegabytes(): Generator<Uint8Array> {
  for (let count = 0; count < MEGABYTES; count++) yield randomBytes(1e6);
}

class Workbench {
  readonly path: string;
  readonly #children: ChildProcess[] = [];

  constructor(path: string) {
    this.path = path;
  }

  launch([command = '', ...args]: string[]): { child: ChildProcess; firstLine: Promise<string> } {
    const env = { PATH: process.env.PATH, FREEHOLD_LOG_LEVEL: 'warn', FREEHOLD_BLOBS_PORT: '0' };
    const child = spawn(command, args, { cwd: this.path, env, stdio: ['ignore', 'pipe', 'inherit'] });
    this.#children.push(child);
    const firstLine = new Promise<string>((resolve, reject) => {
      createInterface({ input: child.stdout })
        .once('line', resolve)
        .once('close', () => reject(new Error(`${args.join(' ')} failed.`)));
    });
    return { child, firstLine };
  }

  /** Times the whole command, start-up and fsync included. */
  async get(magnet: string): Promise<{ seconds: number; peakMb: number }> {
    const began = performance.now();
    const { child, firstLine } = this.launch([...FREEHOLD, 'blob', 'get', magnet, 'copy/payload']);
    let peak = 0;
    for (; child.exitCode === null && child.signalCode === null; await delay(20))
      peak = Math.max(peak, peakMegabytes(child.pid));
    await firstLine;
    return { seconds: (performance.now() - began) / 1000, peakMb: peak };
  }

  async checkAndDropCopy(magnet: string): Promise<void> {
    const copy = join(this.path, 'copy/payload');
    if (!magnet.includes(toHex((await layoutOf(createReadStream(copy))).infohash)))
      throw new Error('A copy is wrong.');
    await rm(copy);
  }

  async close(): Promise<void> {
    await Promise.all(
      this.#children.filter((child) => child.kill('SIGKILL')).map((child) => once(child, 'exit')),
    );
    await rm(this.path, { recursive: true, force: true });
  }
}

async function race(bench: Workbench): Promise<Report> {
  await mkdir(join(bench.path, 'copy'));
  await writeFile(join(bench.path, 'small'), 'x');
  await writeFile(join(bench.path, 'payload'), randomMegabytes());
  const executor = bench.launch([...FREEHOLD, 'executor']);
  await executor.firstLine;
  const small = await bench.launch([...FREEHOLD, 'blob', 'put', 'small']).firstLine;
  const idle = { receiver: (await bench.get(small)).peakMb, sender: peakMegabytes(executor.child.pid) };
  await bench.checkAndDropCopy(small);
  const ours = await bench.launch([...FREEHOLD, 'blob', 'put', 'payload']).firstLine;
  const theirs = await bench.launch([...LIBTORRENT, 'seed', '.']).firstLine;

  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const freehold = await bench.get(ours);
    await bench.checkAndDropCopy(ours);
    const leech = bench.launch([...LIBTORRENT, 'leech', theirs, 'copy']);
    const [seconds] = await Promise.all([leech.firstLine, once(leech.child, 'exit')]);
    await bench.checkAndDropCopy(ours);
    rounds.push({ ...freehold, libtorrent: Number(seconds) });
  }
  const speed = (seconds: number[]): number => Math.round(MEGABYTES / median(seconds));
  const mbPerSecond = {
    freehold: speed(rounds.map((round) => round.seconds)),
    libtorrent: speed(rounds.map((round) => round.libtorrent)),
  };
  const addedMb = {
    sender: Math.round(peakMegabytes(executor.child.pid) - idle.sender),
    receiver: Math.round(Math.max(...rounds.map((round) => round.peakMb)) - idle.receiver),
  };
  const lines = table([
    [`${MEGABYTES} MB, median of ${ROUNDS}`, 'Freehold', 'libtorrent', 'Ratio'],
    [
      'Speed',
      `${mbPerSecond.freehold} MB/s`,
      `${mbPerSecond.libtorrent} MB/s`,
      (mbPerSecond.freehold / mbPerSecond.libtorrent).toFixed(2),
    ],
    ['Memory added, sender', `${addedMb.sender} MB`],
    ['Memory added, receiver', `${addedMb.receiver} MB`],
  ]);
  return { figures: { blobs: { mbPerSecond, addedMb } }, lines };
}

export async function blobs(): Promise<Report> {
  if (spawnSync(PYTHON, ['-c', 'import libtorrent']).status !== 0) {
    return { figures: {}, lines: ["The blobs benchmark was not run: it needs Debian's python3-libtorrent."] };
  }
  const bench = new Workbench(await mkdtemp(join(import.meta.dirname, '.scratch-')));
  return race(bench).finally(() => bench.close());
}
