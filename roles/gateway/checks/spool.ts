// A request's body, held until its digest is checked. Passing it on sooner would show the API bytes that nobody signed.
import { createHash, randomUUID } from 'node:crypto';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { codeOf, FreeholdError } from '../../../core/node/errors.ts';
import { contentDigestOf } from '../../../core/node/gateway-http.ts';

const IN_MEMORY_BYTES = 256 * 1024;

export interface Spooled {
  size: number;
  /** May be read once. */
  content(): Buffer | Readable;
  discard(): void;
}

export interface Expected {
  contentDigest: string;
  /** As the request declares it. */
  length: number | undefined;
  maxBytes: number;
  directory: string;
}

const tooLarge = (maxBytes: number): FreeholdError =>
  new FreeholdError('LIMIT_EXCEEDED', `The request is over the limit of ${maxBytes} bytes.`);

/** A large body goes to a file without a name, so memory stays flat and a crash leaves nothing behind. */
export async function spool(
  source: Readable,
  { contentDigest, length, maxBytes, directory }: Expected,
): Promise<Spooled> {
  if ((length ?? 0) > maxBytes) throw tooLarge(maxBytes);
  const hash = createHash('sha256');
  const chunks: Buffer[] = [];
  let file: FileHandle | undefined;
  let size = 0;
  const discard = (): void => void file?.close().catch(() => undefined);
  try {
    for await (const chunk of chunksOf(source, length)) {
      if ((size += chunk.length) > maxBytes) throw tooLarge(maxBytes);
      hash.update(chunk);
      chunks.push(chunk);
      if (size <= IN_MEMORY_BYTES) continue;
      file ??= await openNameless(directory);
      await file.appendFile(Buffer.concat(chunks.splice(0)));
    }
    if (contentDigestOf(hash.digest()) !== contentDigest)
      throw new FreeholdError('REQUEST_UNSIGNED', 'The body is not the one that was signed.');
  } catch (error) {
    discard();
    // The caller hears the refusal only if it can finish sending.
    source.resume();
    if (error instanceof FreeholdError) throw error;
    if (codeOf(error) === 'ENOSPC')
      throw new FreeholdError('DISK_FULL', 'The gateway has no room for the body.');
    throw source.destroyed ? new FreeholdError('REQUEST_INVALID', 'The body was cut short.') : error;
  }
  return { size, discard, content: () => file?.createReadStream({ start: 0 }) ?? Buffer.concat(chunks) };
}

/** Most bodies arrive with their headers, and need no iterator. */
function chunksOf(source: Readable, length: number | undefined): Iterable<Buffer> | AsyncIterable<Buffer> {
  if (length === 0) return [];
  return source.readableLength === length
    ? [source.read() as Buffer]
    : source.iterator({ destroyOnReturn: false });
}

async function openNameless(directory: string): Promise<FileHandle> {
  const path = join(directory, `freehold-body-${randomUUID()}`);
  const file = await open(path, 'ax+', 0o600);
  await rm(path);
  return file;
}
