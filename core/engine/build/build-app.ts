import { fork } from 'node:child_process';
import { mkdir, mkdtemp, realpath, rm, stat } from 'node:fs/promises';
import { homedir, tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { FreeholdError } from '../../node/errors.ts';
import type { Built } from './compile.ts';
import type { CompilerReport } from './compiler-process.ts';

const COMPILER = new URL(`./compiler-process${extname(import.meta.url)}`, import.meta.url);
const BUILD_DEADLINE_MS = 300_000;
const MAX_KEPT_OUTPUT = 2000;

/** The real path of an app's folder. */
export async function findApp(path: string): Promise<string> {
  const entry = await stat(path).catch(() => undefined);
  if (entry?.isDirectory()) return realpath(path);
  const reason = entry ? 'is a file' : 'does not exist';
  throw new FreeholdError('USAGE', `${path} ${reason}. Name the folder that holds the workflows.`);
}

/** SWC keeps its compiled plugin under the working directory, and is seconds slower without it. */
export async function buildApp(app: string, signal?: AbortSignal): Promise<Built> {
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'freehold');
  const isCached = await mkdir(cache, { recursive: true }).then(
    () => true,
    () => false,
  );
  const cwd = isCached ? cache : await mkdtemp(join(tmpdir(), 'freehold-build-'));
  try {
    return await compileApart(app, cwd, signal);
  } finally {
    if (!isCached) await rm(cwd, { recursive: true, force: true });
  }
}

/** Compiles in a child process, so that an executor neither keeps the compilers' memory nor shows their output. */
async function compileApart(app: string, cwd: string, signal: AbortSignal | undefined): Promise<Built> {
  const child = fork(COMPILER, [app], {
    cwd,
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    timeout: BUILD_DEADLINE_MS,
    signal,
  });
  let output = '';
  child.stderr?.on('data', (chunk: Buffer) => (output = (output + chunk.toString()).slice(-MAX_KEPT_OUTPUT)));
  const report = await new Promise<CompilerReport>((resolve) => {
    const stopped = (): void =>
      resolve({ error: { code: 'BUILD_FAILED', message: `The compiler stopped. ${output}` } });
    child.once('message', resolve).once('error', stopped).once('close', stopped);
  });
  child.kill();
  if ('error' in report) throw FreeholdError.fromBody(report.error);
  return report.built;
}
