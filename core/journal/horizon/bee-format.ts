// One day of a horizon is a Hyperbee. Each key is a time and a handle, and each value the version of that format.
import { ProtocolError } from '../../protocol/protocol-error.ts';
import { HANDLE_BYTES, type Timer } from '../../protocol/timer.ts';

const TIME_BYTES = 8;
export const VALUE = Uint8Array.of(1);

/** The first `length` blocks of a shard, which are a Hyperbee by themselves if a batch ended there. */
export interface Log {
  length: number;
  block(index: number): Promise<Uint8Array>;
}

export const malformed = (why: string): ProtocolError => new ProtocolError('ENCODING_INVALID', why);

/** Big-endian, so that keys sort by time. */
export function keyOf({ dueAtMs, handle }: Timer): Buffer {
  const key = Buffer.alloc(TIME_BYTES + HANDLE_BYTES);
  key.writeBigUInt64BE(BigInt(dueAtMs));
  key.set(handle, TIME_BYTES);
  return key;
}

export function timerIn(key: Uint8Array | undefined, value: Uint8Array | undefined): Timer {
  if (value?.length !== 1 || value[0] !== VALUE[0])
    throw new ProtocolError('FORMAT_UNSUPPORTED', 'An entry is not of format 1.');
  const isWhole = key?.length === TIME_BYTES + HANDLE_BYTES;
  const dueAtMs = isWhole ? Number(new DataView(key.buffer, key.byteOffset).getBigUint64(0)) : NaN;
  if (isWhole && Number.isSafeInteger(dueAtMs)) return { dueAtMs, handle: key.subarray(TIME_BYTES) };
  throw malformed('A key is not a time and a handle.');
}
