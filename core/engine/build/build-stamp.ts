// Lets `dev` skip the build when nothing has changed since the one that is deployed.
import { createHash } from 'node:crypto';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { writeDurably } from '../../node/durable-file.ts';

const SOURCE_FILE = /\.[cm]?[jt]sx?$/;

const stampFile = z.object({
  format: z.literal(1),
  deploymentId: z.string(),
  sources: z.string(),
  inputs: z.array(z.string()),
  inputsPrint: z.string(),
});
export type BuildStamp = z.infer<typeof stampFile>;

export const isSourceFile = (path: string): boolean => SOURCE_FILE.test(path);

/** Folders in which no source of the app is expected. */
export const isIgnoredFolder = (name: string): boolean => name === 'node_modules' || name.startsWith('.');

async function sourcesIn(folder: string): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch(() => []);
  const found = entries.map(async (entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return isIgnoredFolder(entry.name) ? [] : sourcesIn(path);
    return isSourceFile(path) ? [path] : [];
  });
  return (await Promise.all(found)).flat().sort();
}

async function fingerprint(files: string[]): Promise<string> {
  const stats = await Promise.all(files.map((file) => stat(file).catch(() => undefined)));
  const facts = files.map((file, i) => [file, stats[i]?.size, stats[i]?.mtimeMs, stats[i]?.ctimeMs]);
  return createHash('sha256').update(JSON.stringify(facts)).digest('hex');
}

/** Take this before a build, so that an edit made during it is seen as a change. It covers our own version too. */
export async function fingerprintSources(app: string): Promise<string> {
  return fingerprint([fileURLToPath(import.meta.url), ...(await sourcesIn(app))]);
}

export async function writeStamp(
  path: string,
  built: Pick<BuildStamp, 'deploymentId' | 'sources' | 'inputs'>,
): Promise<void> {
  await writeDurably(
    path,
    JSON.stringify({
      format: 1,
      ...built,
      inputsPrint: await fingerprint(built.inputs),
    } satisfies BuildStamp),
  );
}

/** The stamp, if building the app again would read exactly what that build read. */
export async function readFreshStamp(path: string, sources: string): Promise<BuildStamp | undefined> {
  try {
    const stamp = stampFile.parse(JSON.parse(await readFile(path, 'utf8')));
    return stamp.sources === sources && stamp.inputsPrint === (await fingerprint(stamp.inputs))
      ? stamp
      : undefined;
  } catch {
    return undefined;
  }
}
