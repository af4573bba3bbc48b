// Between JSON and the SDK's serialised values, for callers that have no SDK.
import {
  dehydrateStepError,
  dehydrateWorkflowArguments,
  getCommonRevivers,
} from '@workflow/core/serialization';
import { hydrateData, observabilityRevivers } from '@workflow/core/serialization-format';
import { FatalError } from '@workflow/errors';
import { FreeholdError, messageOf } from '../node/errors.ts';
import { plainBytes } from './plain-bytes.ts';

const FRAME_HEADER_BYTES = 4;
const asItIs = (value: unknown): unknown => value;
const REVIVERS = { ...getCommonRevivers(), ...observabilityRevivers, Request: asItIs, Response: asItIs };

export async function serialiseJson(value: unknown): Promise<Uint8Array> {
  assertSerialisable(value);
  try {
    return (await dehydrateWorkflowArguments(
      value,
      '',
      undefined,
      [],
      globalThis,
      false,
      true,
      'gzip',
    )) as Uint8Array;
  } catch (error) {
    const reason = messageOf(error instanceof Error && error.cause ? error.cause : error);
    throw new FreeholdError('JSON_INVALID', `The SDK cannot serialise this JSON: ${reason}.`);
  }
}

/** The outcome of a step that was refused. Its stack would show another party this host's paths. */
export async function serialiseFatalError(message: string): Promise<Uint8Array> {
  const error = Object.assign(new FatalError(message), { stack: `FatalError: ${message}` });
  return dehydrateStepError(error, '', undefined);
}

/** The SDK would log the whole value on meeting the first of these, and silently change the second. */
function assertSerialisable(value: unknown): void {
  if (typeof value === 'string' && !value.isWellFormed()) {
    throw new FreeholdError(
      'JSON_INVALID',
      'A string in this JSON has half of a surrogate pair, which is not text.',
    );
  }
  if (typeof value !== 'object' || value === null) return;
  if (Object.hasOwn(value, '__proto__'))
    throw new FreeholdError(
      'JSON_INVALID',
      'The SDK cannot serialise an object that has the key "__proto__".',
    );
  for (const part of Array.isArray(value) ? value : Object.entries(value).flat()) assertSerialisable(part);
}

/** Shows a value as JSON. What JSON has no form for gets the nearest one, and bytes become base64. */
export function showAsJson(serialised: unknown): unknown {
  return serialised instanceof Uint8Array ? show(serialised, serialised) : null;
}

function show(serialised: Uint8Array, otherwise: Uint8Array): unknown {
  try {
    return toJson(hydrateData(plainBytes(serialised), REVIVERS), new Set());
  } catch {
    return toJson(otherwise, new Set());
  }
}

/** The SDK writes a chunk as a length and a serialised value. Anything else is shown as bytes. */
export function showChunkAsJson(chunk: Uint8Array): unknown {
  const framedBytes = chunk.length - FRAME_HEADER_BYTES;
  const isFramed =
    framedBytes >= 0 && Buffer.from(chunk.subarray(0, FRAME_HEADER_BYTES)).readUInt32BE() === framedBytes;
  return show(isFramed ? chunk.subarray(FRAME_HEADER_BYTES) : chunk, chunk);
}

function toJson(value: unknown, ancestors: Set<object>): unknown {
  if (typeof value === 'bigint' || value instanceof RegExp || value instanceof URL) return String(value);
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value);
  if (typeof value !== 'object' || value === null) return value ?? null;
  if (value instanceof Date) return value.toJSON();
  if (value instanceof ArrayBuffer) return Buffer.from(value).toString('base64');
  if (ArrayBuffer.isView(value))
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64');
  if (ancestors.has(value)) return '[circular]';

  ancestors.add(value);
  const fields =
    value instanceof Error ? { name: value.name, message: value.message, cause: value.cause } : value;
  const json =
    Symbol.iterator in fields
      ? Array.from(fields as Iterable<unknown>, (item) => toJson(item, ancestors))
      : Object.fromEntries(
          Object.entries(fields).flatMap(([key, field]) =>
            field === undefined ? [] : [[key, toJson(field, ancestors)]],
          ),
        );
  ancestors.delete(value);
  return json;
}
