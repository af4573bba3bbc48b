import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { exportRun } from '../../../core/journal/export.ts';
import type { Journal } from '../../../core/journal/journal.ts';
import { verifyExport } from '../../../core/journal/verify.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { decode } from '../../../core/protocol/codec.ts';
import {
  CHECKSUM_BYTES,
  EXPORT_MAGIC,
  exportRecord,
  type ExportRecord,
  frame,
  LENGTH_BYTES,
} from '../../../core/protocol/export-file.ts';
import { scratch } from '../../support/scratch.ts';
import { op } from '../protocol/samples.ts';
import type { Site } from './site.ts';

const PREAMBLE = Buffer.concat([EXPORT_MAGIC, Uint8Array.of(1)]);

export const exportOf = (site: Site, journal: Journal, withPayloadKey = false) =>
  buffer(exportRun({ ...site, journal, rosters: [], withPayloadKey }));

/** Its records are: run, epoch, block, block, blob, block, block, block, stream, block, block. */
export async function finishedRun(site: Site, runId = 'a') {
  const { journal, streams } = await site.create(runId);
  const blob = await journal.sealer.seal(new Uint8Array(4097));
  const output = await journal.sealer.seal(toUtf8('result'));
  journal.append(op.call('s', blob));
  await journal.durable();
  await streams.write('log', [toUtf8('x'), toUtf8('y')]);
  await streams.close('log');
  journal.append(op.complete(output));
  await journal.durable();
  return journal;
}

export function recordsIn(file: Buffer) {
  const records: { record: any; start: number; end: number }[] = [];
  for (let start = PREAMBLE.length; start < file.length;) {
    const bodyEnd = start + LENGTH_BYTES + file.readUInt32LE(start);
    const end = bodyEnd + CHECKSUM_BYTES;
    records.push({ record: decode(exportRecord, file.subarray(start + LENGTH_BYTES, bodyEnd)), start, end });
    start = end;
  }
  return records;
}

/** Frames records with correct checksums, as a forger would. */
export const fileOf = (records: ExportRecord[]) =>
  records.reduce((file, record) => Buffer.concat([file, frame(file.length, record)]), PREAMBLE);

/** Verifies bytes, by way of a file that lasts as long as the test. */
export function verifier() {
  const path = join(scratch({ export: '' }), 'export');
  return (bytes: Uint8Array, signer?: Uint8Array) => {
    // Overwritten in place, because ext4 flushes a file that was emptied first.
    writeFileSync(path, bytes, { flag: 'r+' });
    truncateSync(path, bytes.length);
    return verifyExport(path, signer);
  };
}

/** Copies of a record, each with one number or one bit changed. */
export function* edits(value: any): Generator<any> {
  if (value instanceof Uint8Array)
    for (const at of [0, value.length >> 1, value.length - 1]) yield value.with(at, value[at]! ^ 1);
  else if (typeof value === 'number') yield* value > 0 ? [value + 1, value - 1] : [1];
  else if (Array.isArray(value))
    for (const [i, item] of value.entries()) {
      yield value.toSpliced(i, 1);
      for (const edit of edits(item)) yield value.with(i, edit);
    }
  else if (value && typeof value === 'object')
    for (const key in value) for (const edit of edits(value[key])) yield { ...value, [key]: edit };
}
