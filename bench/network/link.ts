// Suites that need a bad network run in a namespace of their own, whose loopback can be made one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Report } from '../report.ts';

/** In each direction, for all that members say to each other. */
export interface Impairment {
  delayMs?: number;
  /** Up to this much more, at random. */
  jitterMs?: number;
  loss?: number;
}
export type Impair = (impairment: Impairment) => void;

export async function inNamespace(suite: string): Promise<Report> {
  const apart = ['--map-root-user', '--net', '--pid', '--fork', '--kill-child'];
  const child = spawn(
    'unshare',
    [...apart, process.execPath, join(import.meta.dirname, 'process.ts'), suite],
    {
      stdio: ['ignore', 2, 2, 'ipc'],
    },
  );
  let report: Report | undefined;
  await once(
    child.on('message', (sent: Report) => (report = sent)),
    'close',
  );
  if (!report) throw new Error(`The suite ${suite} failed.`);
  return report;
}

export async function impairLoopback(): Promise<Impair> {
  const link = spawn('python3', [join(import.meta.dirname, 'impair.py')], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  link.on('exit', () => process.exit(1));
  await once(link.stdout, 'data');
  return ({ delayMs = 0, jitterMs = 0, loss = 0 }) =>
    void link.stdin.write(`${delayMs} ${jitterMs} ${loss}\n`);
}
