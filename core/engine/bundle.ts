import { decrypt, encrypt, NONCE_BYTES } from '../keys/cipher.ts';
import { FreeholdError, messageOf } from '../node/errors.ts';
import { NO_BYTES } from '../protocol/bytes.ts';
import {
  bytes,
  decode,
  encode,
  type Infer,
  list,
  set,
  struct,
  text,
  uint,
  versioned,
} from '../protocol/codec.ts';
import { digest } from '../protocol/hash.ts';
import { functionName } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';

export const MAX_BUNDLE_BYTES = 120 * 1024 * 1024;
const MAX_WORKFLOWS = 10_000;

export const workflowNames = set(functionName, MAX_WORKFLOWS, (name) => name);
export const MAX_ESCAPES = 100;
/** Where workflow code reads something that two hosts could answer differently. */
export const escapes = list(struct({ file: text(4096), line: uint, what: text(256) }), MAX_ESCAPES);
export type Escape = Infer<typeof escapes>[number];

export const describeEscapes = (found: Escape[]): string[] =>
  found.map(
    ({ file, line, what }) => `${file}:${line}: ${what} may differ from host to host. Use it in a step.`,
  );

const source = bytes(MAX_BUNDLE_BYTES);

/** An app's code in three parts, so that a run can be replayed without loading any of its steps. */
const bundle = versioned(
  'bundle',
  1,
  struct({
    sdkVersion: text(64),
    workflows: workflowNames,
    escapes,
    /** An ES module: the SDK's runtime. */
    engine: source,
    /** A script for the SDK's VM: the `"use workflow"` functions. */
    orchestrator: source,
    /** An ES module: the `"use step"` functions. */
    steps: source,
  }),
);
export type Bundle = Infer<typeof bundle>;

export function packBundle(parts: Bundle): Uint8Array {
  const size = parts.engine.length + parts.orchestrator.length + parts.steps.length;
  if (size > MAX_BUNDLE_BYTES) {
    throw new FreeholdError(
      'LIMIT_EXCEEDED',
      `The bundle has ${size} bytes, over the limit of ${MAX_BUNDLE_BYTES}.`,
    );
  }
  return encode(bundle, parts);
}

export function unpackBundle(packed: Uint8Array): Bundle {
  try {
    return decode(bundle, packed);
  } catch (error) {
    if (error instanceof ProtocolError && error.code === 'FORMAT_UNSUPPORTED')
      throw FreeholdError.from(error);
    throw new FreeholdError('BUNDLE_INVALID', `This is not a bundle: ${messageOf(error)}`);
  }
}

// The key is a hash of the content, so it seals one message only and needs no nonce.
const FIXED = { nonce: new Uint8Array(NONCE_BYTES), context: NO_BYTES };

/** The same code always gives the same sealed bytes, and so one infohash, which a custodian cannot read. */
export function sealBundle(packed: Uint8Array): { key: Uint8Array; sealed: Uint8Array } {
  const key = digest('bundle key', packed);
  return { key, sealed: encrypt(packed, { ...FIXED, key }) };
}

export function openBundle(sealed: Uint8Array, key: Uint8Array): Bundle {
  return unpackBundle(decrypt(sealed, { ...FIXED, key }));
}
