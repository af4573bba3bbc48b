// A backup is MAGIC and then records, each behind its 4-byte length. The last holds the SHA-256 of all before it.
import { createHash } from 'node:crypto';
import { FreeholdError } from '../../node/errors.ts';
import { joinBytes, sameBytes, toUtf8 } from '../../protocol/bytes.ts';
import {
  bytes,
  decode,
  encode,
  type Infer,
  list,
  oneOf,
  struct,
  text,
  uint32,
  union,
  versioned,
} from '../../protocol/codec.ts';
import { hash32 } from '../../protocol/hash.ts';
import { ProtocolError } from '../../protocol/protocol-error.ts';

export const BACKUP_MAGIC: Uint8Array = toUtf8('freehold backup\n');
export const CHUNK_BYTES = 1024 * 1024;
export const MAX_ROWS_PER_RECORD = 4096;
const MAX_RECORD_BYTES = 256 * 1024 * 1024;
const LENGTH_BYTES = 4;

export const FAMILIES = ['tables', 'cores'] as const;

const backupRecord = versioned(
  'backup',
  1,
  union('backup record', {
    rows: {
      family: oneOf('part of a store', FAMILIES),
      rows: list(
        struct({ key: bytes(MAX_RECORD_BYTES), value: bytes(MAX_RECORD_BYTES) }),
        MAX_ROWS_PER_RECORD,
      ),
    },
    /** The next bytes of a file. Its path has slashes, and begins at the data directory. */
    file: { path: text(4096), chunk: bytes(CHUNK_BYTES) },
    end: { checksum: hash32 },
  }),
);
export type BackupRecord = Exclude<Infer<typeof backupRecord>, { type: 'end' }>;

export const invalidBackup = (why: string): FreeholdError => new FreeholdError('BACKUP_INVALID', why);

export async function* framed(records: AsyncIterable<BackupRecord>): AsyncGenerator<Uint8Array> {
  const frameOf = (record: Infer<typeof backupRecord>): Uint8Array => {
    const encoded = encode(backupRecord, record);
    return joinBytes(encode(uint32, encoded.length), encoded);
  };
  const checksum = createHash('sha256');
  yield BACKUP_MAGIC;
  for await (const record of records) {
    const frame = frameOf(record);
    checksum.update(frame);
    yield frame;
  }
  yield frameOf({ type: 'end', checksum: checksum.digest() });
}

/** Damage may show only at the end, so nothing that it yields is of use until it has finished. */
export async function* unframed(content: AsyncIterable<Uint8Array>): AsyncGenerator<BackupRecord> {
  const source = content[Symbol.asyncIterator]();
  let rest: Uint8Array = new Uint8Array();
  async function take(count: number): Promise<Uint8Array> {
    const parts = [rest];
    for (let size = rest.length; size < count;) {
      const next = await source.next();
      if (next.done) throw invalidBackup('The backup is cut short.');
      size += next.value.length;
      parts.push(next.value);
    }
    const all = parts.length > 1 ? Buffer.concat(parts) : rest;
    rest = all.subarray(count);
    return all.subarray(0, count);
  }

  try {
    if (!sameBytes(await take(BACKUP_MAGIC.length), BACKUP_MAGIC))
      throw invalidBackup('This is not a backup.');
    const checksum = createHash('sha256');
    for (let isFirst = true; ; isFirst = false) {
      const prefix = await take(LENGTH_BYTES);
      const length = decode(uint32, prefix);
      if (length > MAX_RECORD_BYTES) throw invalidBackup('The backup is damaged.');
      const encoded = await take(length);
      const record = recordIn(encoded, isFirst);
      if (record.type === 'end') {
        const isWhole =
          sameBytes(record.checksum, checksum.digest()) && rest.length === 0 && (await source.next()).done;
        if (isWhole) return;
        throw invalidBackup('The backup is damaged.');
      }
      checksum.update(prefix).update(encoded);
      yield record;
    }
  } finally {
    await source.return?.();
  }
}

function recordIn(encoded: Uint8Array, isFirst: boolean): Infer<typeof backupRecord> {
  try {
    return decode(backupRecord, encoded);
  } catch (error) {
    const isOtherFormat = isFirst && error instanceof ProtocolError && error.code === 'FORMAT_UNSUPPORTED';
    throw isOtherFormat ? FreeholdError.from(error) : invalidBackup('The backup is damaged.');
  }
}
