// A PostgreSQL server from Debian's package, with the settings that `initdb` gives it.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { chown, mkdtemp, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { freePort, onceUp } from '../machine.ts';

const VERSIONS = '/usr/lib/postgresql';

/** It refuses to run as root. */
function account(): { uid: number; gid: number } | undefined {
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'postgres']));
  return process.getuid?.() === 0 ? { uid: id('-u'), gid: id('-g') } : undefined;
}

export async function withPostgres<T>(use: (url: string) => Promise<T>): Promise<T> {
  if (!existsSync(VERSIONS)) throw new Error('This benchmark needs PostgreSQL: apt-get install postgresql');
  const bin = join(VERSIONS, String(Math.max(...(await readdir(VERSIONS)).map(Number))), 'bin');
  const user = account();
  // On disk, and where its own user may enter.
  const data = await mkdtemp('/var/tmp/freehold-bench-');
  try {
    if (user) await chown(data, user.uid, user.gid);
    const options = { ...user, cwd: data, stdio: 'ignore' } as const;
    execFileSync(join(bin, 'initdb'), ['-D', data, '-U', 'bench', '-A', 'trust'], options);
    const port = String(await freePort());
    const server = spawn(
      join(bin, 'postgres'),
      ['-D', data, '-h', '127.0.0.1', '-p', port, '-k', data],
      options,
    );
    const ended = once(server, 'exit');
    try {
      await onceUp(async () => execFileSync(join(bin, 'pg_isready'), ['-h', '127.0.0.1', '-p', port]));
      return await use(`postgres://bench@127.0.0.1:${port}/postgres`);
    } finally {
      server.kill('SIGQUIT');
      await ended;
    }
  } finally {
    await rm(data, { recursive: true, force: true });
  }
}
