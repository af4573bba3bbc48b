// What a mirror needs of the SDK to work with a World that is not Freehold's.
import type { Event, WorkflowRun, World } from '@workflow/world';
import { getEventDataRefFields } from '@workflow/world';

const TARGET = 'WORKFLOW_TARGET_WORLD';
const FRAME_HEADER_BYTES = 4;

/** By the SDK's own rules for a value of WORKFLOW_TARGET_WORLD. */
export async function loadWorld(name: string): Promise<World> {
  const { createWorld } = await import('@workflow/core/runtime');
  const before = process.env[TARGET];
  process.env[TARGET] = name;
  try {
    // It has read the variable by the time that it returns its promise.
    return createWorld();
  } finally {
    if (before === undefined) Reflect.deleteProperty(process.env, TARGET);
    else process.env[TARGET] = before;
  }
}

/** Takes off the encryption that the SDK applies for a World with a key for each run. That key goes when the World does. */
export interface Unsealer {
  payload(sealed: Uint8Array): Promise<Uint8Array>;
  chunk(sealed: Uint8Array): Promise<Uint8Array>;
}

export async function unsealerFor(world: World, run: WorkflowRun): Promise<Unsealer> {
  const material = await world.getEncryptionKeyForRun?.(run);
  if (!material)
    return { payload: (plain) => Promise.resolve(plain), chunk: (plain) => Promise.resolve(plain) };
  const { decrypt, deriveRunPayloadKeys } = await import('@workflow/core/serialization');
  const keys = await deriveRunPayloadKeys(material);
  const payload = async (sealed: Uint8Array): Promise<Uint8Array> =>
    (await decrypt(sealed, keys)) as Uint8Array;
  return {
    payload,
    async chunk(sealed) {
      const frames = framesIn(sealed);
      return frames ? Buffer.concat((await Promise.all(frames.map(payload))).flatMap(framed)) : sealed;
    },
  };
}

/** Undefined for a chunk of a byte stream, which the SDK does not encrypt. */
function framesIn(chunk: Uint8Array): Uint8Array[] | undefined {
  const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
  const frames: Uint8Array[] = [];
  let at = 0;
  while (at + FRAME_HEADER_BYTES <= bytes.length) {
    const start = at + FRAME_HEADER_BYTES;
    at = start + bytes.readUInt32BE(at);
    frames.push(bytes.subarray(start, at));
  }
  return at === bytes.length ? frames : undefined;
}

function framed(frame: Uint8Array): Uint8Array[] {
  const header = Buffer.alloc(FRAME_HEADER_BYTES);
  header.writeUInt32BE(frame.length);
  return [header, frame];
}

export const dataOf = (event: Event): Record<string, unknown> =>
  ('eventData' in event && event.eventData) || {};

/** By the name of their field. */
export function payloadFieldsOf(event: Event): [string, Uint8Array][] {
  return getEventDataRefFields(event.eventType).flatMap((field) => {
    const value = dataOf(event)[field];
    return value instanceof Uint8Array ? [[field, value]] : [];
  });
}
