// Runs deploy/compose.yaml without Docker: each service in a network namespace, with a folder for each volume.
import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import type { Machine, Site } from './netns.ts';
import { ROOT } from './scratch.ts';
import { Served } from './served.ts';
import { type Env, MAIN } from './terminal.ts';

export const DEPLOY = join(ROOT, 'deploy');
export const COMPOSE = parse(readFileSync(join(DEPLOY, 'compose.yaml'), 'utf8'), { merge: true });
const IMAGE_ENV = Object.fromEntries(
  [...readFileSync(join(DEPLOY, 'Dockerfile'), 'utf8').matchAll(/^ENV (FREEHOLD_\w+)=(.*)/gm)].map(
    ([, name, value]) => [name, value],
  ),
);

/** A folder with the `freehold` command, for PATH. */
export function commandIn({ shell }: Site) {
  shell.write({ '../bin/freehold': `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n` });
  chmodSync(shell.path('../bin/freehold'), 0o755);
  return `${shell.path('../bin')}:${process.env.PATH}`;
}

export class Composed {
  readonly machines: Record<string, Machine> = {};
  readonly running: Record<string, Served> = {};
  readonly #site: Site;
  readonly #env: Env;

  /** `env` is that of whoever runs Compose. */
  constructor(site: Site, env: Env) {
    this.#site = site;
    this.#env = { ...env, PATH: commandIn(site) };
    for (const name of Object.keys(COMPOSE.services)) this.machines[name] = site.machine(name);
  }

  /** As `docker compose exec` would, or with no command `up`. */
  launch(name: string, given?: string[]) {
    const {
      entrypoint = [join(DEPLOY, 'entrypoint.sh')],
      command,
      environment,
      volumes,
    } = COMPOSE.services[name];
    const mounts: string[][] = volumes.map((volume: string) => volume.split(':'));
    const folderOf = (source: string) =>
      source.startsWith('.') ? join(DEPLOY, source) : this.#site.shell.path(source);
    for (const [source] of mounts) mkdirSync(folderOf(source!), { recursive: true });
    const expand = (text: string) =>
      mounts
        .reduce((sofar, [source, target]) => sofar.replaceAll(target!, folderOf(source!)), text)
        .replace(/\$\$|\$\{(\w+):-\}/g, (_, variable) => (variable ? (this.#env[variable] ?? '') : '$'));
    const own = Object.entries<string>({ ...IMAGE_ENV, ...environment }).map(([variable, value]) => [
      variable,
      expand(value),
    ]);
    const json = name === 'found' ? [] : ['--json'];
    const env = { ...this.#env, ...Object.fromEntries(own) };
    return this.machines[name]!.launch([...(given ?? [...entrypoint, ...command].map(expand)), ...json], {
      env,
    });
  }

  async up(name: string) {
    const launched = this.launch(name);
    await launched.prints(/\n/);
    return (this.running[name] = this.machines[name]!.reached(new Served(launched)));
  }

  async ask(name: string, ...args: string[]) {
    return (await this.launch(name, ['freehold', ...args]).ended).json;
  }

  async isHealthy(name: string) {
    const [, ...command] = COMPOSE.services[name].healthcheck.test;
    return (await this.machines[name]!.launch(command).ended).code === 0;
  }
}
