// The circle that a fixture is taken from, and opened in. Its grants and contracts name their ports, so those are fixed.
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { startBootstrap } from '../../core/node/swarm/index.ts';
import { MockApi } from '../support/mock-api.ts';
import { ROOT } from '../support/scratch.ts';
import { serve, type Served } from '../support/served.ts';
import { terminal } from '../support/terminal.ts';

export const ROLES = ['executor', 'witness', 'indexer', 'gateway', 'wake', 'blindpeer'] as const;
export const BOOTSTRAP_PORT = 17_437;
export const API_PORT = 17_490;

export async function stage() {
  const shell = terminal();
  mkdirSync(shell.path('node_modules'));
  symlinkSync(ROOT, shell.path('node_modules/freehold'));
  symlinkSync(join(ROOT, 'node_modules/workflow'), shell.path('node_modules/workflow'));
  const api = await new MockApi().listen(API_PORT);
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: BOOTSTRAP_PORT });
  onTestFinished(async () => void (await Promise.all([api.close(), bootstrap.close()])));
  return {
    shell,
    api,
    ask: async (role: string, ...args: string[]) =>
      (await shell.run([...args, '--data', role, '--json'])).json,
    async startAll() {
      const started = ROLES.map(async (role) => [role, await serve(shell, [role, '--data', role])]);
      return Object.fromEntries(await Promise.all(started)) as Record<(typeof ROLES)[number], Served>;
    },
  };
}
