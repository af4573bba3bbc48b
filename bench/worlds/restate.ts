// Three Restate nodes, which keep two copies of their log and sync it. They end with the namespace that they are in.
import { execFileSync, spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { stringify } from 'smol-toml';
import { PEER_MODULES } from './peers.ts';

/** A node asks GitHub for a newer release whatever its config says, so it gets a network with no way out. */
export const ISOLATED = ['unshare', '--map-root-user', '--net', '--pid', '--fork', '--kill-child'];

const NODES = [0, 1, 2];
const PORTS = { fabric: 5120, admin: 9070, ingress: 8080 };
const SERVER = join(PEER_MODULES, `@restatedev/restate-server-linux-${process.arch}/bin/restate-server`);

const urlOf = (service: keyof typeof PORTS, node = 0): string => `http://127.0.0.1:${PORTS[service] + node}`;
const addresses = (service: keyof typeof PORTS, node: number): object => ({
  'bind-address': new URL(urlOf(service, node)).host,
  'advertised-address': urlOf(service, node),
});

export function startRestate(directory: string): { admin: string; ingress: string } {
  if (Object.keys(networkInterfaces()).length > 0)
    throw new Error('Restate needs a network namespace of its own.');
  execFileSync('ip', ['link', 'set', 'lo', 'up']);
  for (const node of NODES) {
    const file = join(directory, `restate-${node}.toml`);
    const config = {
      'node-name': `node-${node}`,
      'base-dir': join(directory, 'restate'),
      'auto-provision': node === 0,
      'default-replication': 2,
      'disable-telemetry': true,
      'listen-mode': 'tcp',
      'log-filter': 'error,octocrab=off',
      ...addresses('fabric', node),
      'metadata-client': { addresses: NODES.map((each) => urlOf('fabric', each)) },
      admin: addresses('admin', node),
      ingress: addresses('ingress', node),
    };
    writeFileSync(file, stringify(config));
    spawn(SERVER, ['--no-logo', '--config-file', file], { stdio: ['ignore', 2, 2] });
  }
  return { admin: urlOf('admin'), ingress: urlOf('ingress') };
}
