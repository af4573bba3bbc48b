// Lets `dev` skip the build when nothing has changed since the one that is deployed.
import { createHash } from 'node:crypto';
import type { Stats } from 'node:fs';
import { readFile, rm, stat } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { writeDurably } from '../../node/durable-file.ts';
import { sourcesIn } from './sources.ts';

const stampFile = z.object({
  format: z.literal(1),
  deploymentId: z.string(),
  sources: z.string(),
  inputs: z.array(z.string()),
  inputsPrint: z.string(),
});
export type BuildStamp = z.infer<typeof stampFile>;

function statAll(files: string[]): Promise<(Stats | undefined)[]> {
  return Promise.all(files.map((file) => stat(file).catch(() => undefined)));
}

async function fingerprint(files: string[]): Promise<string> {
  const stats = await statAll(files);
  const facts = files.map((file, i) => [file, stats[i]?.size, stats[i]?.mtimeMs, stats[i]?.ctimeMs]);
  return createHash('sha256').update(JSON.stringify(facts)).digest('hex');
}

/** Take this before a build, so that an edit made during it is seen as a change. It covers our own version too. */
export async function fingerprintSources(app: string): Promise<string> {
  return fingerprint([fileURLToPath(import.meta.url), ...(await sourcesIn(app))]);
}

/** A build's inputs are known only after it. If one changed meanwhile, it may have been read either way. */
export async function writeStamp(
  path: string,
  built: Pick<BuildStamp, 'deploymentId' | 'sources' | 'inputs'>,
  startedAtMs: number,
): Promise<void> {
  const stamp: BuildStamp = { format: 1, ...built, inputsPrint: await fingerprint(built.inputs) };
  const isInDoubt = (await statAll(built.inputs)).some((input) => input && input.ctimeMs >= startedAtMs);
  await (isInDoubt ? rm(path, { force: true }) : writeDurably(path, JSON.stringify(stamp)));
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
