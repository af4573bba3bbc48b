// An export is MAGIC, a format byte, and then frames: a 4-byte length, a record, and a checksum. The
// journal dictates which record comes next, so a run has one export for each set of heads and keys.
// Checksums only locate damage. What defeats a forger is that every record hangs from a signature.
import { joinBytes, toUtf8 } from './bytes.ts';
import { finalCheckpoint } from './checkpoint/certificate.ts';
import { bytes, encode, fixed, type Infer, optional, uint, uint32, uint64, union } from './codec.ts';
import { MAX_PAYLOAD_BYTES, TAG_BYTES } from './envelope.ts';
import { certifiedSuccession } from './epoch.ts';
import { digest } from './hash.ts';
import { signedHead } from './head.ts';
import { signedHeader } from './manifest.ts';
import { rosterChain } from './roster.ts';

export const EXPORT_MAGIC: Uint8Array = toUtf8('freehold export\n');
export const EXPORT_FORMAT = 1;
export const LENGTH_BYTES = 4;
export const CHECKSUM_BYTES = 32;
export const MAX_RECORD_BYTES = MAX_PAYLOAD_BYTES + 1024;

export const exportRecord = union('export record', {
  /** With a `base`, the file has that checkpoint in place of the blocks below it. */
  run: { signed: signedHeader, successions: uint, base: optional(finalCheckpoint) },
  epoch: { head: optional(signedHead), structureKey: fixed(32), payloadKey: optional(fixed(32)) },
  stream: { head: optional(signedHead) },
  block: { raw: bytes(MAX_PAYLOAD_BYTES) },
  blob: { content: bytes(MAX_PAYLOAD_BYTES + TAG_BYTES) },
  circle: { rosters: rosterChain },
  succession: { certified: certifiedSuccession },
});
export type ExportRecord = Infer<typeof exportRecord>;

export function checksumOf(offset: number, encoded: Uint8Array): Uint8Array {
  return digest('export record', encode(uint64, offset), encoded);
}

export function frame(offset: number, record: ExportRecord): Uint8Array {
  const encoded = encode(exportRecord, record);
  return joinBytes(encode(uint32, encoded.length), encoded, checksumOf(offset, encoded));
}
