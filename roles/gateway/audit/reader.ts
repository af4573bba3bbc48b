import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { FreeholdError } from '../../../core/node/errors.ts';
import { type AuditRecord, fileNameOf, filesIn, type Line, NO_LINE, parseLine } from './format.ts';

const MAX_LINE_LENGTH = 64 * 1024 * 1024;

export interface AuditReport {
  /** Null for a log without records. */
  signer: string | null;
  /** The numbers of the records that were checked, from 0. Older files may have been moved away. */
  first: number;
  end: number;
  /** The hash of the last line. Kept elsewhere, it shows later that nothing was cut off the end. */
  head: string;
  records: (AuditRecord & { number: number })[];
}

export interface AuditQuery {
  signer?: string | undefined;
  /** A `head` from an earlier reading, which the log must still contain. */
  head?: string | undefined;
  isWanted(record: AuditRecord): boolean;
  /** How many of the last wanted records to return. */
  limit: number;
}

/** Checks every line, and may run beside the gateway that is writing them. */
export async function readAuditLog(folder: string, query: AuditQuery): Promise<AuditReport> {
  const report: AuditReport = { signer: query.signer ?? null, first: 0, end: 0, head: NO_LINE, records: [] };
  let awaited = query.head === NO_LINE ? undefined : query.head;
  for (const name of await filesIn(folder)) {
    let number = 0;
    for await (const text of linesOf(join(folder, name))) {
      const line = parseLine(text);
      const fault = faultOf(line, report, name);
      if (!line || fault)
        throw new FreeholdError('AUDIT_LOG_INVALID', `${join(folder, name)}:${number + 1}: ${fault}.`);
      if (report.head === NO_LINE) report.first = line.first;
      if (awaited === line.hash || awaited === line.previous) awaited = undefined;
      Object.assign(report, { signer: line.signer, head: line.hash, end: line.first + line.records.length });
      for (const [index, record] of line.records.entries())
        if (query.isWanted(record)) report.records.push({ number: line.first + index, ...record });
      if (report.records.length > 2 * query.limit) report.records = report.records.slice(-query.limit);
      number++;
    }
  }
  if (awaited)
    throw new FreeholdError(
      'AUDIT_LOG_INVALID',
      `The log in ${folder} has no line with that head. It was cut short or written anew.`,
    );
  return { ...report, records: report.records.slice(-query.limit) };
}

function faultOf(line: Line | undefined, before: AuditReport, file: string): string | undefined {
  if (!line) return 'the line has been changed, or is not of format 1';
  if (line.signer !== (before.signer ?? line.signer)) return 'the line is signed by another key';
  const follows =
    before.head === NO_LINE
      ? fileNameOf(line.first) === file
      : line.previous === before.head && line.first === before.end;
  return follows ? undefined : 'the line does not follow the one before it';
}

/** Leaves out a last line that has no end yet. */
async function* linesOf(path: string): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of createReadStream(path, 'utf8') as AsyncIterable<string>) {
    const lines = chunk.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    yield* lines;
    if (rest.length > MAX_LINE_LENGTH) yield rest;
  }
}
