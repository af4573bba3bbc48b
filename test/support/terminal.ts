import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { afterAll, onTestFinished } from 'vitest';
import { ROOT } from './scratch.ts';

export const MAIN = join(ROOT, 'dist/cli/main.js');

/** npm scripts put the project's own Node first. The machine's is the next one. */
export const MACHINE_NODE = process.env
  .PATH!.split(delimiter)
  .filter((folder) => !folder.includes('node_modules'))
  .map((folder) => join(folder, 'node'))
  .find((file) => existsSync(file))!;

export type Env = Record<string, string | undefined>;

export interface LaunchOptions {
  env?: Env;
  cwd?: string;
  input?: string | Uint8Array;
}

/** Waits until `condition` returns something truthy, and returns that. */
export async function until<T>(condition: () => T | Promise<T>, interval = 10, patienceMs = 90_000) {
  // Made here, where the stack names the caller.
  const late = new Error(`A condition did not come about within ${patienceMs} ms.`);
  for (const deadline = performance.now() + patienceMs; performance.now() < deadline; await delay(interval)) {
    const value = await condition();
    if (value) return value;
  }
  throw late;
}

/** A real process, and all that it has printed. */
export class Launched {
  stdout = '';
  stderr = '';
  /** Undefined while it runs, and null if a signal ended it. */
  code: number | null | undefined;
  readonly ended: Promise<this>;
  readonly #child: ChildProcessWithoutNullStreams;

  constructor([command, ...args]: string[], { env, cwd, input }: LaunchOptions) {
    this.#child = spawn(command!, args, { env, cwd });
    this.#child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.#child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.#child.stdin.on('error', () => undefined).end(input);
    this.ended = new Promise((resolve, reject) => {
      this.#child.on('error', reject).on('close', (code) => resolve(Object.assign(this, { code })));
    });
  }

  get pid() {
    return this.#child.pid!;
  }

  /** Throws unless standard output is one JSON value and nothing else. */
  get json() {
    return JSON.parse(this.stdout);
  }

  /** Waits for `pattern` on standard output. */
  async prints(pattern: RegExp) {
    await until(() => pattern.test(this.stdout) || this.code !== undefined);
    const match = pattern.exec(this.stdout);
    if (!match)
      throw new Error(`It ended with ${this.code} before printing ${pattern}:\n${this.stdout}${this.stderr}`);
    return match;
  }

  kill(signal: NodeJS.Signals = 'SIGKILL') {
    this.#child.kill(signal);
    return this.ended;
  }
}

/** A scratch directory in which commands run, untouched by the settings of whoever runs the tests. */
export class Terminal {
  readonly #root = realpathSync(mkdtempSync(join(tmpdir(), 'freehold-test-')));
  readonly directory = join(this.#root, 'work');
  readonly #launched: Launched[] = [];
  readonly #env: Env = {
    ...Object.fromEntries(
      Object.entries(process.env).filter(([name]) => !/^(FREEHOLD_|WORKFLOW_|NODE_ENV$|PORT$)/.test(name)),
    ),
    // What a killed process leaves behind goes with the rest.
    TMPDIR: this.#root,
    DO_NOT_TRACK: '1',
    NEXT_TELEMETRY_DISABLED: '1',
    WORKFLOW_NO_UPDATE_CHECK: '1',
  };

  constructor(files: Record<string, string | Uint8Array>) {
    mkdirSync(this.directory);
    this.write(files);
  }

  path(...names: string[]) {
    return join(this.directory, ...names);
  }

  write(files: Record<string, string | Uint8Array>) {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(this.path(name)), { recursive: true });
      writeFileSync(this.path(name), content);
    }
  }

  launch(command: string[], options: LaunchOptions = {}) {
    const launched = new Launched(command, {
      cwd: this.directory,
      ...options,
      env: { ...this.#env, ...options.env },
    });
    this.#launched.push(launched);
    return launched;
  }

  /** Runs the built `freehold` command to its end. */
  run(args: string[], options?: LaunchOptions) {
    return this.launch([process.execPath, MAIN, ...args], options).ended;
  }

  async close() {
    await Promise.allSettled(this.#launched.map((launched) => launched.kill()));
    rmSync(this.#root, { recursive: true, force: true, maxRetries: 5 });
  }
}

/** Lasts as long as the test. */
export function terminal(files = {}) {
  const opened = new Terminal(files);
  onTestFinished(() => opened.close());
  return opened;
}

/** Lasts as long as the file or suite. */
export function sharedTerminal(files = {}) {
  const opened = new Terminal(files);
  afterAll(() => opened.close());
  return opened;
}
