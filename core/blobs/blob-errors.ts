import { codeOf, FreeholdError, messageOf } from '../node/errors.ts';

/** Nothing names the blob yet, so the store is as sound as before. */
export function notStored(cause: unknown): FreeholdError {
  const code = codeOf(cause) === 'ENOSPC' ? 'DISK_FULL' : 'STORAGE_FAILED';
  return new FreeholdError(code, `A blob was not stored: ${messageOf(cause)}.`, { cause });
}

export function damaged(file: string, state = 'is damaged'): FreeholdError {
  return new FreeholdError('BLOB_UNAVAILABLE', `${file} ${state}. Restore it from a backup.`);
}
