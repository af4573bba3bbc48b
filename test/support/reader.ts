// Types the commands of the manual into a shell, as a reader would, in a network namespace where their ports are free.
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { expect } from 'vitest';
import { commandIn } from './compose.ts';
import { blocksOf } from './manual.ts';
import type { Machine, Site } from './netns.ts';
import { ROOT } from './scratch.ts';
import type { Env, Launched } from './terminal.ts';
import { parseCommand } from './usage.ts';

const SERVERS = /^(dev|executor|witness|indexer|gateway|wake|blindpeer|bootstrap|relay)$/;
/** A reader sees these, and tries again in a moment. */
const TOO_SOON = /HOOK_NOT_FOUND|NOTHING_TO_BILL|APPROVAL_NOT_FOUND/;
const PATIENCE_MS = 90_000;

function serves(line: string) {
  if (/node server\.js|dashboard --url/.test(line)) return true;
  try {
    return SERVERS.test(parseCommand(/freehold (.*?)(?: +[#&].*)?$/.exec(line)![1]!.split(/ +/)));
  } catch {
    return false;
  }
}

/** One terminal on one machine. */
export class Desk {
  env: Env;
  /** What stands in the manual for something that only the reader knows. */
  readonly fills: Record<string, string> = {};
  /** The last server that was started, and the output of the last other command. */
  server!: Launched;
  output = '';
  readonly #machine: Machine;
  readonly #envFile: string;

  constructor(site: Site, machine: Machine, name: string) {
    this.#machine = machine;
    this.#envFile = site.shell.path(`../${name}.env`);
    this.env = { PWD: site.shell.path(name), PATH: commandIn(site) };
    mkdirSync(this.path(), { recursive: true });
    symlinkSync(join(ROOT, 'examples'), this.path('examples'));
  }

  path(...names: string[]) {
    return join(this.env.PWD!, ...names);
  }

  /** A line that starts a server is left running. Every other must succeed. Returns all that they printed. */
  async type(text: string) {
    let printed = '';
    for (const given of text.split('\n').filter((each) => /^[^#]/.test(each))) {
      const line = Object.entries(this.fills).reduce(
        (sofar, [shown, own]) => sofar.replaceAll(shown, own),
        given,
      );
      printed += await (serves(line) ? this.#start(line.replace(/ &$/, '')) : this.#run(line));
    }
    return printed;
  }

  async json(line: string) {
    return JSON.parse(await this.type(`${line} --json`));
  }

  stop() {
    return this.server.kill('SIGTERM');
  }

  #bash(script: string) {
    return this.#machine.launch(['bash', '-c', script], { cwd: this.env.PWD, env: this.env });
  }

  async #start(line: string) {
    this.server = this.#bash(`exec env ${line}`);
    await this.server.prints(/Ctrl-C|http:/);
    return this.server.stdout;
  }

  async #run(line: string) {
    for (const deadline = performance.now() + PATIENCE_MS; ; await delay(500)) {
      const { code, stdout, stderr } = await this.#bash(
        `set -ae -o pipefail\n${line}\nenv -0 > "${this.#envFile}"`,
      ).ended;
      if (code !== 0 && TOO_SOON.test(stderr) && performance.now() < deadline) continue;
      expect(code, `${line}\n${stdout}${stderr}`).toBe(0);
      const pairs = readFileSync(this.#envFile, 'utf8').split('\0');
      this.env = Object.fromEntries(pairs.filter(Boolean).map((pair) => pair.split(/=(.*)/s)));
      return (this.output = stdout);
    }
  }
}

/** A page's blocks of commands, of which there must be just so many: a new one must be followed too. */
export function commandsOn(page: string, count: number): string[] {
  const blocks = blocksOf(page, 'sh');
  expect(blocks).toHaveLength(count);
  return blocks;
}

/** Splits a block where a comment says that the reader moves. */
export const partsOf = (block: string | undefined) => block!.split('\n\n');

/** One machine that has every address of the manual's examples. Returns the maker of its terminals. */
export function oneMachine(site: Site) {
  const machine = site.island('reader');
  for (let host = 1; host <= 6; host++) machine.ip('address', 'add', `10.0.0.${host}/32`, 'dev', 'lo');
  return { machine, desk: (name: string) => new Desk(site, machine, name) };
}
