// The audit log is files of JSON lines. A line holds the records of one write, the hash of the line before, and a
// signature over both, so the last line vouches for all before it.
import { createHash } from 'node:crypto';
import { readdir } from 'node:fs/promises';
import { z } from 'zod';
import { codeOf } from '../../../core/node/errors.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { isSigned, type KeyPair, sign } from '../../../core/protocol/signature.ts';

export const AUDIT_FOLDER = 'audit';
export const NO_LINE = '0'.repeat(64);
const DECISIONS = ['forwarded', 'replayed', 'refused', 'failed', 'revoked'] as const;

const record = z.object({
  at: z.string(),
  decision: z.enum(DECISIONS),
  /** An error's code, or why the request passed. */
  reason: z.string(),
  upstream: z.string().optional(),
  method: z.string().optional(),
  /** Without its query, which may hold what a log should not. */
  path: z.string().optional(),
  circle: z.string().optional(),
  runId: z.string().optional(),
  epoch: z.int().optional(),
  executor: z.string().optional(),
  key: z.string().optional(),
  grant: z.string().optional(),
  /** Who revoked the grant. */
  by: z.string().optional(),
  /** How many refusals of strangers this one record stands for. */
  count: z.int().optional(),
});
export type AuditRecord = z.infer<typeof record>;

const hex = (bytes: number): z.ZodString => z.string().regex(new RegExp(`^[0-9a-f]{${2 * bytes}}$`));
const line = z.object({
  format: z.literal(1),
  signer: hex(32),
  previous: hex(32),
  /** How many records there are before this line's. */
  first: z.int().min(0),
  records: z.array(record),
  signature: hex(64),
});
export type Line = z.infer<typeof line> & { hash: string };

const ENDING_LENGTH = ',"signature":""}'.length + 128;
const hashOf = (unsigned: string): Buffer => createHash('sha256').update(unsigned).digest();

export function formatLine(
  content: Pick<Line, 'previous' | 'first' | 'records'>,
  keyPair: KeyPair,
): { text: string; hash: string } {
  const unsigned = JSON.stringify({ format: 1, signer: toHex(keyPair.publicKey), ...content }).slice(0, -1);
  const hash = hashOf(unsigned);
  return {
    text: `${unsigned},"signature":"${toHex(sign('audit log', hash, keyPair))}"}\n`,
    hash: toHex(hash),
  };
}

/** Undefined unless it is a whole line of format 1, as its signer wrote it. */
export function parseLine(text: string): Line | undefined {
  try {
    const parsed = line.parse(JSON.parse(text));
    const hash = hashOf(text.slice(0, -ENDING_LENGTH));
    const by = { signer: fromHex(parsed.signer), signature: fromHex(parsed.signature) };
    const isWhole = text.endsWith(`,"signature":"${parsed.signature}"}`) && isSigned('audit log', hash, by);
    return isWhole ? { ...parsed, hash: toHex(hash) } : undefined;
  } catch {
    return undefined;
  }
}

export const fileNameOf = (first: number): string => `${String(first).padStart(16, '0')}.jsonl`;

/** Oldest first. */
export async function filesIn(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch((error: Error) =>
    codeOf(error) === 'ENOENT' ? [] : Promise.reject(error),
  );
  return names.filter((name) => /^\d{16}\.jsonl$/.test(name)).sort();
}
