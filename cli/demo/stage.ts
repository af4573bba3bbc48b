import { execFile } from 'node:child_process';
import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { Child, MAIN } from '../cluster/child.ts';
import type { Process } from '../commands/serve.ts';

const DEADLINE_MS = 120_000;
const POLL_MS = 50;

export interface Narrator {
  say: (line: string) => void;
  check: (claim: string, holds: boolean) => void;
}

export const examplePath = (name: string): string =>
  join(dirname(createRequire(import.meta.url).resolve('freehold/package.json')), 'examples', name);

export function withinDeadline<T>(awaited: Promise<T>, complaint: string): Promise<T> {
  const late = delay(DEADLINE_MS, undefined, { ref: false }).then(() =>
    Promise.reject(new FreeholdError('TIMED_OUT', complaint)),
  );
  return Promise.race([awaited, late]);
}

/** A scratch directory, and the `freehold` command run against it as real processes. */
export class Stage {
  readonly directory: string;
  readonly #env: NodeJS.ProcessEnv;
  readonly #thaws = new Set<() => void>();
  readonly #children: Child[] = [];
  #processes: Process[] = [];

  private constructor(directory: string) {
    this.directory = directory;
    // The user's own settings must not point the demo at their data.
    const inherited = Object.entries(process.env).filter(([name]) => !/^(FREEHOLD|WORKFLOW)_/.test(name));
    this.#env = {
      ...Object.fromEntries(inherited),
      FREEHOLD_DATA: join(directory, 'data'),
      FREEHOLD_EXECUTOR_TIMERS: 'false',
      // Short enough for a receipt to come while the demo runs.
      FREEHOLD_BLINDPEER_PERIOD_SECONDS: '10',
      FREEHOLD_BLINDPEER_CHALLENGES: '1',
    };
  }

  static async create(): Promise<Stage> {
    return new Stage(await mkdtemp(join(tmpdir(), 'freehold-demo-')));
  }

  /** Starts `freehold dev --cluster`, and returns its processes once it is ready. */
  async cluster(app: string, env: NodeJS.ProcessEnv): Promise<Process[]> {
    return (this.#processes = await this.#start(['dev', app, '--cluster'], env));
  }

  /** Starts one role on the directory `data`. */
  async serve(role: string, data: string): Promise<Process> {
    return (await this.#start([role, '--data', data]))[0] as Process;
  }

  #start(args: string[], env: NodeJS.ProcessEnv = {}): Promise<Process[]> {
    const child = new Child(args, { cwd: this.directory, env: { ...this.#env, ...env }, isQuiet: true });
    this.#children.push(child);
    return child.ready;
  }

  process(name: string): Process {
    const found = this.#processes.find((each) => each.name === name);
    if (found) return found;
    throw new FreeholdError('INTERNAL', `${name} is not a process of the demo.`);
  }

  /** Returns the function that lets it go on. */
  freeze({ pid }: Process): () => void {
    const thaw = (): void => void (this.#thaws.delete(thaw) && process.kill(pid, 'SIGCONT'));
    this.#thaws.add(thaw);
    process.kill(pid, 'SIGSTOP');
    return thaw;
  }

  async stop(): Promise<void> {
    for (const thaw of this.#thaws) thaw();
    await Promise.all(this.#children.splice(0).map((child) => child.stop(DEADLINE_MS)));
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

  /** The code with which a command fails, if it does. */
  refusal(...args: string[]): Promise<string | undefined> {
    return this.run(...args).then(() => undefined, codeOf);
  }

  /** Runs a command until what it prints satisfies `isDone`. */
  async until<T>(isDone: (printed: T) => boolean, ...args: string[]): Promise<T> {
    for (const deadline = Date.now() + DEADLINE_MS; Date.now() < deadline; await delay(POLL_MS)) {
      const printed = await this.run<T>(...args);
      if (isDone(printed)) return printed;
    }
    throw new FreeholdError('TIMED_OUT', `\`freehold ${args[0]}\` never showed what the demo waited for.`);
  }

  /** The contents of every file in the data directory, or in that of one process. */
  async storedFiles(of = ''): Promise<Buffer[]> {
    const entries = await readdir(join(this.directory, 'data', of), { recursive: true, withFileTypes: true });
    return Promise.all(
      entries.filter((entry) => entry.isFile()).map((entry) => readFile(join(entry.parentPath, entry.name))),
    );
  }

  async close(): Promise<void> {
    await this.stop();
    await rm(this.directory, { recursive: true, force: true });
  }
}
