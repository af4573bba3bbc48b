import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { unpackBundle } from '../../core/engine/bundle.ts';
import { fixtureBundle } from './bundles.ts';
import { ROOT } from './scratch.ts';
import { type Env, type Terminal, terminal } from './terminal.ts';

export const ON_FREEHOLD = { WORKFLOW_TARGET_WORLD: 'freehold/world' };

/** A project that has `workflow` and `freehold` installed, and serves a fixture from its own flow route. */
export async function hostProject(shell = terminal(), fixture = 'tour') {
  const { steps, orchestrator } = unpackBundle(await fixtureBundle(fixture));
  shell.write({ 'package.json': '{"type":"module"}', 'steps.js': steps, 'orchestrator.js': orchestrator });
  cpSync(join(ROOT, 'test/fixtures/host-app'), shell.directory, { recursive: true });
  mkdirSync(shell.path('node_modules'));
  symlinkSync(ROOT, shell.path('node_modules/freehold'));
  for (const name of ['workflow', '@workflow'])
    symlinkSync(join(ROOT, 'node_modules', name), shell.path('node_modules', name));
  return shell;
}

export async function hostApp(shell: Terminal, env: Env = {}) {
  const launched = shell.launch([process.execPath, 'server.js'], { env: { ...ON_FREEHOLD, ...env } });
  const [url] = await launched.prints(/http:\S+(?=\n)/);
  /** Calls one of the app's actions, and throws what that throws. */
  async function ask(action: string, ...args: unknown[]) {
    const response = await fetch(`${url}/${action}`, { method: 'POST', body: JSON.stringify(args) });
    const { value, error }: any = await response.json();
    if (error) throw Object.assign(new Error(), error);
    return value;
  }
  return { process: launched, url, ask };
}
