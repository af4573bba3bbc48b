import { type ChildProcess, fork } from 'node:child_process';
import { extname } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Process } from '../commands/serve.ts';

export const MAIN = fileURLToPath(new URL(`../main${extname(import.meta.url)}`, import.meta.url));

/** A `freehold` command that serves, in a process of its own. It stops when this process does. */
export class Child {
  /** Settles with how it ended. */
  readonly ended: Promise<string>;
  /** The processes that it announces when it is ready. */
  readonly ready: Promise<Process[]>;
  readonly #process: ChildProcess;

  constructor(
    args: string[],
    { env, cwd, isQuiet }: { env: NodeJS.ProcessEnv; cwd?: string; isQuiet?: boolean },
  ) {
    const child = fork(MAIN, [...args, '--json'], {
      env,
      cwd,
      stdio: ['ignore', 'pipe', isQuiet ? 'ignore' : 'inherit', 'ipc'],
    });
    this.#process = child;
    this.ended = new Promise((resolve) => {
      child
        .on('error', ({ message }) => resolve(message))
        .on('exit', (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
    this.ready = new Promise((resolve, reject) => {
      const lines = createInterface({ input: child.stdout as NodeJS.ReadableStream });
      lines.once('line', (line) => {
        const { error, processes } = JSON.parse(line) as { error?: unknown; processes: Process[] };
        if (error) reject(FreeholdError.fromBody(error));
        else resolve(processes);
      });
      lines.once('close', () =>
        reject(
          new FreeholdError('EXECUTOR_UNREACHABLE', `\`freehold ${args[0]}\` ended before it was ready.`),
        ),
      );
    });
  }

  /** Not by a signal, which after a Ctrl-C to the whole group would be the second. */
  async stop(patienceMs: number): Promise<void> {
    const timer = setTimeout(() => this.#process.kill('SIGKILL'), patienceMs);
    if (this.#process.connected) this.#process.disconnect();
    await this.ended;
    clearTimeout(timer);
  }
}
