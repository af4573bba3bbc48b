// Payloads as JSON, for people. It runs no class or code of the app, and the same in the indexer and in the browser.
import { base64 } from '@scure/base';
import { unflatten } from 'devalue';
import { PERSONAL_REFERENCE, REDACTED } from '../../../core/engine/personal-reference.ts';
import { unseal } from '../../../core/journal/sealer.ts';
import type { RunKeys } from '../../../core/keys/run-keys.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { fromUtf8 } from '../../../core/protocol/bytes.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { Envelope } from '../../../core/protocol/envelope.ts';
import { isEnvelope, sizeOf } from './shown.ts';

export const MAX_SHOWN_BYTES = 1024 * 1024;
export const MAX_INFLATED_BYTES = 4 * MAX_SHOWN_BYTES;
const MAX_DEPTH = 64;
const MAX_ERROR_NAME_LENGTH = 128;
const PREFIX_BYTES = 4;
const FRAME_HEADER_BYTES = 4;
/** The fields that the World seals itself, and the SDK does not serialise. */
const TEXT_FIELDS = new Set(['token', 'reason']);
/** What devalue makes by itself, and does not hand to a reviver. */
const OWN_FORMS = new Set(['null', 'Object']);

export type Payload =
  | { state: 'open'; value: unknown }
  /** `sealed` is for want of the key, and `erased` because it has been destroyed. */
  | { state: 'sealed' | 'erased' | 'large' | 'unreadable'; value?: undefined };

export interface Opener {
  runId: string;
  keys: RunKeys;
  isErased: boolean;
  blob(infohash: Uint8Array): Promise<Uint8Array>;
  /** Undoes the SDK's compression, if there is any. Throws beyond MAX_INFLATED_BYTES. */
  inflate(serialised: Uint8Array): Promise<Uint8Array> | Uint8Array;
}

function sealedFieldsOf(op: Operation): [field: string, sealed: Envelope][] {
  const fields: [string, unknown][] = Object.entries(op.type === 'run.end' ? op.outcome : op);
  return fields.filter((field): field is [string, Envelope] => isEnvelope(field[1]));
}

export async function payloadsOf(op: Operation, opener: Opener): Promise<Record<string, Payload>> {
  const payloads: Record<string, Payload> = {};
  for (const [field, sealed] of sealedFieldsOf(op)) {
    payloads[field] = await open(sealed, opener, (plain) => {
      if (TEXT_FIELDS.has(field)) return fromUtf8(plain);
      return field === 'context' ? JSON.parse(fromUtf8(plain)) : valueOf(plain, opener);
    });
  }
  return payloads;
}

/** The SDK writes a chunk as a length and a serialised value, or as it is if the stream is one of bytes. */
export function chunkOf(sealed: Envelope, opener: Opener): Promise<Payload> {
  return open(sealed, opener, (plain) => {
    const view = new DataView(plain.buffer, plain.byteOffset, plain.length);
    const isFramed =
      plain.length >= FRAME_HEADER_BYTES && view.getUint32(0) === plain.length - FRAME_HEADER_BYTES;
    return isFramed ? valueOf(plain.subarray(FRAME_HEADER_BYTES), opener) : textOrBase64(plain);
  });
}

/** A blob is not fetched for it, so that a row never depends on who is reachable. */
export async function errorNameIn(sealed: Envelope, opener: Opener): Promise<string | null> {
  if (sealed.type !== 'inline') return null;
  const { value } = await open(sealed, opener, (plain) => valueOf(plain, opener));
  const { name } = (value ?? {}) as { name?: unknown };
  return typeof name === 'string' ? name.slice(0, MAX_ERROR_NAME_LENGTH).toWellFormed() : null;
}

async function open(
  sealed: Envelope,
  opener: Opener,
  read: (plain: Uint8Array) => unknown,
): Promise<Payload> {
  const { runId, keys, isErased } = opener;
  if (isErased) return { state: 'erased' };
  if (sealed.keyId.type !== 'epoch' || !keys[sealed.keyId.epoch]?.payloads) return { state: 'sealed' };
  if (sizeOf(sealed) > MAX_SHOWN_BYTES) return { state: 'large' };
  const ciphertext = sealed.type === 'inline' ? sealed.ciphertext : await opener.blob(sealed.infohash);
  try {
    return { state: 'open', value: await read(unseal(runId, keys, sealed, ciphertext)) };
  } catch (error) {
    return {
      state: error instanceof RangeError || codeOf(error) === 'REQUEST_INVALID' ? 'large' : 'unreadable',
    };
  }
}

function textOrBase64(bytes: Uint8Array): string {
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    return base64.encode(bytes);
  }
}

/** Each of the SDK's types is shown as what it was reduced to: a date as its text, a map as its pairs, and so on. */
async function valueOf(serialised: Uint8Array, opener: Opener): Promise<unknown> {
  const plain = await opener.inflate(serialised);
  if (fromUtf8(plain.subarray(0, PREFIX_BYTES)) !== 'devl') return textOrBase64(plain);
  const flat = JSON.parse(fromUtf8(plain.subarray(PREFIX_BYTES))) as number | unknown[];
  const types = (Array.isArray(flat) ? flat : []).flatMap((part) =>
    Array.isArray(part) && typeof part[0] === 'string' && !OWN_FORMS.has(part[0]) ? [part[0]] : [],
  );
  const revivers = Object.fromEntries(
    types.map((type) => [type, (reduced: unknown) => revive(type, reduced)]),
  );
  return toJson(unflatten(flat, revivers), [], { left: 2 * MAX_INFLATED_BYTES });
}

function revive(type: string, reduced: unknown): unknown {
  const isNameless = type.endsWith('Error') && reduced instanceof Object && !('name' in reduced);
  return isNameless ? { name: type, ...reduced } : reduced;
}

/** A value may name one part many times over, so what it comes to is counted. */
function toJson(value: unknown, ancestors: object[], budget: { left: number }): unknown {
  budget.left -= typeof value === 'string' ? value.length + 8 : Array.isArray(value) ? value.length + 8 : 8;
  if (budget.left < 0) throw new RangeError('The value is too large to show.');
  // No indexer has the key of a data subject.
  if (typeof value === 'string' && PERSONAL_REFERENCE.test(value)) return REDACTED;
  if (typeof value === 'number') return Number.isFinite(value) ? value + 0 : String(value);
  if (typeof value !== 'object' || value === null) return value ?? null;
  if (ancestors.includes(value)) return '[circular]';
  if (ancestors.length === MAX_DEPTH) return '[too deep]';
  const inner = (part: unknown): unknown => toJson(part, [...ancestors, value], budget);
  if (Array.isArray(value)) return Array.from(value, inner);
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return Object.fromEntries(fields.map(([key, field]) => [inner(key) as string, inner(field)]));
}
