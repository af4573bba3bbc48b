import zlib from 'node:zlib';
import { FreeholdError, messageOf } from '../node/errors.ts';
import { fromUtf8 } from '../protocol/bytes.ts';

const PREFIX_BYTES = 4;
const MAX_PLAIN_BYTES = 512 * 1024 * 1024;

type Inflate = (compressed: Uint8Array, options: { maxOutputLength: number }) => Uint8Array;

/** A serialised value without its compression, which two engines need not apply alike. */
export function plainBytes(serialised: Uint8Array): Uint8Array {
  const format = fromUtf8(serialised.subarray(0, PREFIX_BYTES));
  if (format !== 'gzip' && format !== 'zstd') return serialised;
  const inflate =
    format === 'gzip' ? zlib.gunzipSync : (zlib as { zstdDecompressSync?: Inflate }).zstdDecompressSync;
  if (!inflate)
    throw new FreeholdError('FORMAT_UNSUPPORTED', 'This value uses zstd, which needs Node 22.15 or newer.');
  try {
    return inflate(serialised.subarray(PREFIX_BYTES), { maxOutputLength: MAX_PLAIN_BYTES });
  } catch (error) {
    throw new FreeholdError('REQUEST_INVALID', `A compressed value does not inflate: ${messageOf(error)}.`);
  }
}
