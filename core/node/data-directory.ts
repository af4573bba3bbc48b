import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, openSync } from 'node:fs';
import { chmod, mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import locks from 'fs-native-extensions';
import { z } from 'zod';
import { syncDirectory, TEMPORARY_SUFFIX, writeDurably } from './durable-file.ts';
import { codeOf, FreeholdError, messageOf } from './errors.ts';

const FORMAT = 1;
export const FORMAT_FILE = 'format.json';
export const LOCK_FILE = 'lock';
export const ENDPOINT_FILE = 'endpoint.json';
/** Marks a directory that holds those of a development cluster's members. */
export const CLUSTER_FILE = 'cluster.json';
export const API_TOKEN = 'api-token';
/** Long enough to outlast a client that is only looking, and a predecessor that was just killed. */
const LOCK_ATTEMPTS = 20;
const LOCK_RETRY_MS = 25;
const SECRET = /^[0-9a-f]{64}$/;

const endpointFile = z.object({ format: z.literal(FORMAT), url: z.url(), pid: z.int() });

export function dataPath(given: string | undefined, env: NodeJS.ProcessEnv): string {
  return resolve(given ?? (env.FREEHOLD_DATA || '.freehold'));
}

/** A directory that this process alone may write. The kernel drops the lock when the process dies. */
export class DataDirectory {
  readonly path: string;
  readonly #lock: number;

  private constructor(path: string, lock: number) {
    this.path = path;
    this.#lock = lock;
  }

  static async open(path: string): Promise<DataDirectory> {
    let directory: DataDirectory | undefined;
    try {
      await mkdir(path, { recursive: true, mode: 0o700 });
      await assertNoForeignStore(path);
      directory = new DataDirectory(path, await takeLock(path));
      await directory.#prepare();
      return directory;
    } catch (error) {
      directory?.close();
      if (error instanceof FreeholdError) throw error;
      const code = codeOf(error) === 'ENOSPC' ? 'DISK_FULL' : 'DATA_INVALID';
      throw new FreeholdError(code, `Cannot use ${path} as a data directory: ${messageOf(error)}.`);
    }
  }

  /** 32 random bytes, made on first use. Refuses to make them where stored data depends on lost ones. */
  async secret(name: string, { dependent }: { dependent?: string } = {}): Promise<Uint8Array> {
    const file = join(this.path, 'keys', name);
    if (!existsSync(file)) {
      if (dependent && existsSync(join(this.path, dependent))) {
        throw new FreeholdError(
          'DATA_INVALID',
          `${file} is missing, and the stored runs need it. Restore it.`,
        );
      }
      await writeDurably(file, `${randomBytes(32).toString('hex')}\n`);
    }
    await chmod(file, 0o600);
    return readSecret(this.path, name);
  }

  /** Tells clients on this machine where the owner listens. */
  async announce(url: string): Promise<void> {
    await writeDurably(
      join(this.path, ENDPOINT_FILE),
      JSON.stringify({ format: FORMAT, url, pid: process.pid }),
    );
  }

  close(): void {
    closeSync(this.#lock);
  }

  async #prepare(): Promise<void> {
    const formatFile = join(this.path, FORMAT_FILE);
    if (existsSync(formatFile)) {
      const format = await readFormat(formatFile);
      if (format !== FORMAT) {
        throw new FreeholdError(
          'FORMAT_UNSUPPORTED',
          `${this.path} has format ${format}, and this release reads format ${FORMAT}. ` +
            'Use the release that wrote it, or a later one.',
        );
      }
    } else {
      await writeFile(join(this.path, '.gitignore'), '*\n', { flag: 'wx' }).catch((error: unknown) => {
        if (codeOf(error) !== 'EEXIST') throw error;
      });
      await writeDurably(formatFile, `${JSON.stringify({ format: FORMAT })}\n`);
      await syncDirectory(dirname(this.path));
    }
    await mkdir(join(this.path, 'keys'), { recursive: true, mode: 0o700 });
    await chmod(join(this.path, 'keys'), 0o700);
    for (const name of await readdir(this.path)) {
      const isOurs = name.startsWith(`${ENDPOINT_FILE}.`) || name.startsWith(`${FORMAT_FILE}.`);
      if (isOurs && name.endsWith(TEMPORARY_SUFFIX)) await rm(join(this.path, name));
    }
    await syncDirectory(this.path);
  }
}

/** Needs no lock, so it serves a command that runs beside the directory's owner. */
export async function readSecret(path: string, name: string): Promise<Uint8Array> {
  const file = join(path, 'keys', name);
  const hex = (await readFile(file, 'utf8').catch(() => '')).trim();
  if (SECRET.test(hex)) return Buffer.from(hex, 'hex');
  throw new FreeholdError('DATA_INVALID', `${file} is damaged or unreadable. Restore it from a backup.`);
}

async function readFormat(file: string): Promise<number> {
  const text = await readFile(file, 'utf8');
  try {
    return z.object({ format: z.int() }).parse(JSON.parse(text)).format;
  } catch {
    throw new FreeholdError('DATA_INVALID', `${file} is damaged. Restore it from a backup.`);
  }
}

/** The directory may hold other files, but none under a name that Freehold would take for its own. */
async function assertNoForeignStore(path: string): Promise<void> {
  const names = await readdir(path);
  if (names.includes(CLUSTER_FILE)) {
    throw new FreeholdError(
      'USAGE',
      `${path} holds a cluster. Run \`freehold dev --cluster\` on it, or choose another --data.`,
    );
  }
  const taken = ['keys', 'store', 'blobs'].find((name) => names.includes(name));
  if (taken && !existsSync(join(path, FORMAT_FILE))) {
    throw new FreeholdError(
      'DATA_INVALID',
      `${path} has a "${taken}" folder but no ${FORMAT_FILE}, so it is not Freehold's. Choose another with --data.`,
    );
  }
}

async function takeLock(path: string): Promise<number> {
  const lock = openSync(join(path, LOCK_FILE), 'a+', 0o600);
  for (let attempt = 0; attempt < LOCK_ATTEMPTS; attempt++) {
    if (locks.tryLock(lock)) return lock;
    await delay(LOCK_RETRY_MS);
  }
  closeSync(lock);
  const owner = await readEndpoint(path);
  throw new FreeholdError(
    'DATA_LOCKED',
    `${path} is in use by ${owner ? `process ${owner.pid}` : 'another process'}. Stop it, or choose another --data.`,
  );
}

export function isOwned(path: string): boolean {
  let lock: number;
  try {
    lock = openSync(join(path, LOCK_FILE), 'r');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw new FreeholdError('DATA_INVALID', `Cannot use ${path} as a data directory: ${messageOf(error)}.`);
  }
  try {
    return !locks.tryLock(lock, { shared: true });
  } finally {
    closeSync(lock);
  }
}

/** Where the owner listens, or where the last one did. */
export async function readEndpoint(path: string): Promise<{ url: string; pid: number } | undefined> {
  try {
    return endpointFile.parse(JSON.parse(await readFile(join(path, ENDPOINT_FILE), 'utf8')));
  } catch {
    return undefined;
  }
}

export async function readApiToken(path: string): Promise<string | undefined> {
  return readFile(join(path, 'keys', API_TOKEN), 'utf8').then(
    (text) => text.trim(),
    () => undefined,
  );
}
