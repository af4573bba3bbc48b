// The packages of other systems, which are installed apart from Freehold's own.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const PEERS = join(import.meta.dirname, '../peers');
export const PEER_MODULES = join(PEERS, 'node_modules');

export function installPeers(): void {
  if (!existsSync(join(PEER_MODULES, '.package-lock.json')))
    execFileSync('npm', ['ci'], { cwd: PEERS, stdio: ['ignore', 2, 2] });
}

export const importPeer = <T>(name: string): Promise<T> =>
  import(pathToFileURL(createRequire(join(PEERS, 'package.json')).resolve(name)).href) as Promise<T>;
