import { stat } from 'node:fs/promises';
import { writeDurably } from '../core/node/durable-file.ts';
import { codeOf, FreeholdError, messageOf } from '../core/node/errors.ts';

/** A file is saved by renaming another over it, which must not befall a device or a folder. */
export async function assertReplaceable(file: string): Promise<void> {
  const existing = await stat(file).catch(() => undefined);
  if (existing && !existing.isFile())
    throw new FreeholdError('FILE_UNWRITABLE', `Cannot write ${file}: it is not a regular file.`);
}

/** Saves what an executor sends, whole or not at all. */
export async function saveAs(file: string, content: string | AsyncIterable<Uint8Array>): Promise<void> {
  try {
    await writeDurably(file, content);
  } catch (error) {
    if (error instanceof FreeholdError) throw error;
    if (codeOf(error) === 'ECONNRESET') {
      throw new FreeholdError(
        'EXECUTOR_UNREACHABLE',
        "The transfer broke off, and nothing was written. The executor's log says why.",
      );
    }
    throw new FreeholdError(
      'FILE_UNWRITABLE',
      `Cannot write ${file}: ${codeOf(error) === 'ENOENT' ? 'its folder does not exist' : messageOf(error)}.`,
    );
  }
}
