import { type ChildProcess, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Client } from '../cli/client.ts';
import { buildApp } from '../core/engine/build/build-app.ts';
import type { Timing, Workload } from './workload.ts';

export type Contender = (workload: Workload) => Promise<Timing>;

export interface Contenders {
  freehold: Contender;
  local: Contender;
}

function nextMessage(child: ChildProcess): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const died = (): void => reject(new Error('A contender died.'));
    child.once('exit', died).once('message', (message) => {
      child.off('exit', died);
      resolve(message);
    });
  });
}

/** Starts every World, lends them to `use`, and removes all trace of them. */
export async function withContenders<T>(use: (contenders: Contenders) => Promise<T>): Promise<T> {
  // Beside the checkout's files, because a temporary directory may be in memory, where fsync is free.
  const scratch = await mkdtemp(join(import.meta.dirname, '.scratch-'));
  const children: ChildProcess[] = [];
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(FREEHOLD|WORKFLOW)_/.test(name)),
  );
  const bundleFile = join(scratch, 'bundle');

  async function contender(name: keyof Contenders): Promise<Contender> {
    const child = fork(
      join(import.meta.dirname, 'contender-process.ts'),
      [name, join(scratch, name), bundleFile],
      { env, stdio: ['ignore', 2, 2, 'ipc'] },
    );
    children.push(child);
    await nextMessage(child);
    return (workload) => {
      child.send(workload);
      return nextMessage(child) as Promise<Timing>;
    };
  }

  try {
    const { packed } = await buildApp(join(import.meta.dirname, 'app'));
    await writeFile(bundleFile, packed);
    const data = join(scratch, 'freehold');
    const main = join(import.meta.dirname, '../cli/main.ts');
    const executor = spawn(process.execPath, [main, 'executor', '--data', data, '--json'], {
      cwd: scratch,
      env: { ...env, FREEHOLD_LOG_LEVEL: 'warn' },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    children.push(executor);
    await once(executor.stdout, 'readable');
    await new Client({ data }).call('/v1/deployments', { body: packed });
    return await use({ freehold: await contender('freehold'), local: await contender('local') });
  } finally {
    await Promise.all(children.filter((child) => child.kill('SIGKILL')).map((child) => once(child, 'exit')));
    await rm(scratch, { recursive: true, force: true });
  }
}
