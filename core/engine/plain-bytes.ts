import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { FreeholdError, messageOf } from '../node/errors.ts';
import { fromUtf8 } from '../protocol/bytes.ts';

const PREFIX_BYTES = 4;
const LIMITS = { maxOutputLength: 512 * 1024 * 1024 };
/** Below this, the trip to another thread costs more than inflating. */
const MAX_INLINE_BYTES = 64 * 1024;

interface Inflaters {
  later: typeof zlib.gunzip;
  now: typeof zlib.gunzipSync;
}

/** Undefined for a value that is not compressed. */
function inflatersFor(serialised: Uint8Array): Inflaters | undefined {
  const format = fromUtf8(serialised.subarray(0, PREFIX_BYTES));
  if (format !== 'zstd') return format === 'gzip' ? { later: zlib.gunzip, now: zlib.gunzipSync } : undefined;
  const { zstdDecompress: later, zstdDecompressSync: now } = zlib as {
    zstdDecompress?: Inflaters['later'];
    zstdDecompressSync?: Inflaters['now'];
  };
  if (later && now) return { later, now };
  throw new FreeholdError('FORMAT_UNSUPPORTED', 'This value uses zstd, which needs Node 22.15 or newer.');
}

function refuse(error: unknown): never {
  throw new FreeholdError('REQUEST_INVALID', `A compressed value does not inflate: ${messageOf(error)}.`);
}

/** A serialised value without its compression, which two engines need not apply alike. */
export function plainBytes(serialised: Uint8Array, limits = LIMITS): Uint8Array {
  const inflaters = inflatersFor(serialised);
  try {
    return inflaters?.now(serialised.subarray(PREFIX_BYTES), limits) ?? serialised;
  } catch (error) {
    return refuse(error);
  }
}

/** The same, with a large value inflated off this thread. */
export async function plainBytesAside(serialised: Uint8Array): Promise<Uint8Array> {
  const inflaters = serialised.length > MAX_INLINE_BYTES ? inflatersFor(serialised) : undefined;
  if (!inflaters) return plainBytes(serialised);
  const options = { ...LIMITS, chunkSize: 1024 * 1024 };
  return promisify(inflaters.later)(serialised.subarray(PREFIX_BYTES), options).catch(refuse);
}
