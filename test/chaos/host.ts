// One machine of the circle, with its disk, and whichever process lives there.
import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Machine, Site } from '../support/netns.ts';
import { type Env, type Launched, until } from '../support/terminal.ts';
import { Volume } from './volume.ts';

export const PORT = 7000;
const ANSWER_MS = 10_000;

export class Host {
  readonly role: string;
  readonly machine: Machine;
  readonly volume: Volume;
  readonly url: string;
  readonly data: string;
  readonly crashes: string[] = [];
  /** While its disk fails, it may stop. */
  mayEnd = false;
  readonly #env: Env;
  readonly #log: string;
  #process: Launched | undefined;
  #wipes = 0;

  constructor(site: Site, name: string, env: Env, logs: string) {
    this.role = name.replace(/-\d+$/, '');
    this.machine = site.machine(name);
    this.volume = new Volume(site.shell.path(name), join(logs, `${name}.ext4`));
    this.url = `http://${this.machine.address}:${PORT}`;
    this.data = join(this.volume.path, 'data');
    this.#env = { ...env, FREEHOLD_DATA: this.data };
    this.#log = join(logs, `${name}.log`);
  }

  /** A member that has lost its disk comes back as another. */
  get name() {
    return this.machine.name + (this.#wipes > 0 ? `-${this.#wipes}` : '');
  }

  async start() {
    const args = [this.role, '--host', '0.0.0.0', '--port', String(PORT), '--json'];
    const launched = (this.#process = this.machine.freehold(args, { env: this.#env }));
    void launched.ended.then(({ code, stderr }) => {
      appendFileSync(this.#log, stderr);
      if (this.#process === launched && !this.mayEnd)
        this.crashes.push(`${this.name} ended by itself (${code}).`);
    });
    await launched.prints(/"processes".*\n/);
  }

  signal(signal: 'SIGSTOP' | 'SIGCONT') {
    void this.#process?.kill(signal);
  }

  async kill() {
    const launched = this.#process;
    this.#process = undefined;
    await launched?.kill();
  }

  async wipe() {
    await this.kill();
    await this.volume.unmount();
    await this.volume.format();
    this.#wipes++;
  }

  /** Runs a command on this machine, and throws if it fails. */
  async command(...args: string[]) {
    const { code, stdout, stderr } = await this.machine.freehold([...args, '--json'], { env: this.#env })
      .ended;
    if (code !== 0)
      throw new Error(`freehold ${args.slice(0, 2).join(' ')} failed at ${this.name}: ${stdout}${stderr}`);
    return JSON.parse(stdout);
  }

  async fetch(path: string, body?: unknown) {
    const token = readFileSync(join(this.data, 'keys/api-token'), 'utf8').trim();
    return fetch(this.url + path, {
      method: body === undefined ? 'GET' : 'POST',
      headers: { authorization: `Bearer ${token}` },
      body: body instanceof Uint8Array ? body : JSON.stringify(body),
      signal: AbortSignal.timeout(ANSWER_MS),
    });
  }

  /** The answer, or the refusal, or `{ code: 'NO_ANSWER' }`. */
  ask(path: string, body?: unknown): Promise<any> {
    return this.fetch(path, body)
      .then((response) => response.json())
      .catch(() => ({ code: 'NO_ANSWER' }));
  }

  untilReady() {
    return until(async () => !(await this.ask('/readyz')).code, 250);
  }
}
