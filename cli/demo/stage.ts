import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { FreeholdError } from '../../core/node/errors.ts';

const MAIN = fileURLToPath(new URL(`../main${extname(import.meta.url)}`, import.meta.url));
const DEADLINE_MS = 120_000;
const POLL_MS = 50;

/** A scratch directory, and the `freehold` command run against it as real processes. */
export class Stage {
  readonly directory: string;
  readonly #env: NodeJS.ProcessEnv;
  #server: ChildProcess | undefined;

  private constructor(directory: string) {
    this.directory = directory;
    // The user's own settings must not point the demo at their data.
    const inherited = Object.entries(process.env).filter(([name]) => !/^(FREEHOLD|WORKFLOW)_/.test(name));
    this.#env = { ...Object.fromEntries(inherited), FREEHOLD_DATA: join(directory, 'data') };
  }

  static async create(): Promise<Stage> {
    return new Stage(await mkdtemp(join(tmpdir(), 'freehold-demo-')));
  }

  /** Starts `freehold dev`, and returns its process id once it is ready. */
  async dev(app: string): Promise<number> {
    const server = spawn(process.execPath, [MAIN, 'dev', app, '--json'], {
      cwd: this.directory,
      env: this.#env,
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    this.#server = server;
    for await (const line of createInterface({
      input: server.stdout,
      signal: AbortSignal.timeout(DEADLINE_MS),
    })) {
      const { error } = JSON.parse(line) as { error?: unknown };
      if (error) throw FreeholdError.fromBody(error);
      return server.pid ?? 0;
    }
    throw new FreeholdError('EXECUTOR_UNREACHABLE', 'The executor of the demo did not start.');
  }

  async kill(): Promise<void> {
    const server = this.#server;
    if (server?.kill('SIGKILL')) await once(server, 'exit');
  }

  /** Runs a command with `--json`, and returns each line that it printed. */
  async lines<T>(...args: string[]): Promise<T[]> {
    const stdout = await new Promise<string>((resolve) => {
      execFile(
        process.execPath,
        [MAIN, ...args, '--json'],
        { cwd: this.directory, env: this.#env, timeout: DEADLINE_MS },
        (_error, printed) => resolve(printed),
      );
    });
    const lines = stdout
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line) as T & { error?: unknown });
    if (!lines[0]) throw new FreeholdError('TIMED_OUT', `\`freehold ${args[0]}\` printed nothing.`);
    if (lines[0].error) throw FreeholdError.fromBody(lines[0].error);
    return lines;
  }

  async run<T>(...args: string[]): Promise<T> {
    return (await this.lines<T>(...args))[0] as T;
  }

  /** Runs a command until what it prints satisfies `isDone`. */
  async until<T>(isDone: (printed: T) => boolean, ...args: string[]): Promise<T> {
    for (const deadline = Date.now() + DEADLINE_MS; Date.now() < deadline; await delay(POLL_MS)) {
      const printed = await this.run<T>(...args);
      if (isDone(printed)) return printed;
    }
    throw new FreeholdError('TIMED_OUT', `\`freehold ${args[0]}\` never showed what the demo waited for.`);
  }

  /** The contents of every file in the data directory. */
  async storedFiles(): Promise<Buffer[]> {
    const entries = await readdir(join(this.directory, 'data'), { recursive: true, withFileTypes: true });
    return Promise.all(
      entries.filter((entry) => entry.isFile()).map((entry) => readFile(join(entry.parentPath, entry.name))),
    );
  }

  async close(): Promise<void> {
    await this.kill();
    await rm(this.directory, { recursive: true, force: true });
  }
}
