// The one place where text that people wrote is decoded, however their editor saved it.
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { codeOf, FreeholdError, messageOf } from './errors.ts';

export const MAX_JSON_BYTES = 16 * 1024 * 1024;
export const MAX_PASTED_BYTES = 64 * 1024;
const MAX_JSON_DEPTH = 256;

function encodingOf(bytes: Uint8Array): string {
  const [first, second] = bytes;
  // Without a byte-order mark, the zero half of a leading ASCII character gives UTF-16 away.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== undefined)) return 'utf-16be';
  return 'utf-8';
}

/** Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with a line feed. */
export function decodeText(bytes: Uint8Array, source: string): string {
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lossy = new TextDecoder(encoding).decode(bytes);
    const line = lossy.slice(0, lossy.indexOf('\ufffd')).split('\n').length;
    throw new FreeholdError(
      'TEXT_INVALID',
      `${source}:${line}: this is not UTF-8 or UTF-16. Save it as UTF-8.`,
    );
  }
  return text.replace(/\r\n?/g, '\n');
}

/** Reads a file, or standard input for `-`. */
export async function readText(path: string, maxBytes: number): Promise<string> {
  const chunks: Buffer[] = [];
  const tooLarge = new FreeholdError('LIMIT_EXCEEDED', `${path} is over the limit of ${maxBytes} bytes.`);
  try {
    const file = path === '-' ? undefined : await stat(path);
    if (file?.isFile() && file.size > maxBytes) throw tooLarge;
    // A pipe tells no size beforehand.
    let size = 0;
    for await (const chunk of (file ? createReadStream(path) : process.stdin) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > maxBytes) throw tooLarge;
      chunks.push(chunk);
    }
  } catch (error) {
    throw error === tooLarge ? tooLarge : unreadable(path, error);
  }
  return decodeText(Buffer.concat(chunks), path);
}

/** For an invite or a grant, given as it is, as @FILE, or as @- for standard input. */
export async function readPasted(given: string): Promise<string> {
  return given.startsWith('@') ? readText(given.slice(1), MAX_PASTED_BYTES) : given;
}

export function unreadable(path: string, error: unknown): FreeholdError {
  const reason = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
  return new FreeholdError('FILE_UNREADABLE', `Cannot read ${path}: ${reason}.`, { cause: error });
}

/** Parses JSON, refusing what JavaScript would silently change or could not serialise again. */
export function parseJson(text: string, source: string): unknown {
  assertShallow(text, source);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new FreeholdError(
      'JSON_INVALID',
      `${source} is not valid JSON: ${describeSyntaxError(error, text)}.`,
    );
  }
  for (const literal of outsideStrings(text, /\\.|"|-?\d[\d.eE+-]*/g)) assertExact(literal, source);
  return value;
}

/** Comes before parsing, where each level would cost far more than its two bytes. */
function assertShallow(json: string, source: string): void {
  let depth = 0;
  for (const token of outsideStrings(json, /\\.|["[\]{}]/g)) {
    depth += Number('[{'.includes(token)) - Number(']}'.includes(token));
    if (depth > MAX_JSON_DEPTH)
      throw new FreeholdError('LIMIT_EXCEEDED', `${source} nests deeper than ${MAX_JSON_DEPTH} levels.`);
  }
}

/** `tokens` must match quotes and escapes too. */
function* outsideStrings(json: string, tokens: RegExp): Generator<string> {
  let inString = false;
  for (const [token] of json.matchAll(tokens)) {
    if (token === '"') inString = !inString;
    else if (!inString) yield token;
  }
}

function assertExact(literal: string, source: string): void {
  const value = Number(literal);
  if (Number.isFinite(value) && (/[.eE]/.test(literal) || BigInt(value) === BigInt(literal))) return;
  throw new FreeholdError(
    'JSON_INVALID',
    `${source} has a number that JavaScript would round. Write it as a string.`,
  );
}

/** V8 quotes the input, which may be secret, so only its diagnosis and the place are kept. */
function describeSyntaxError(error: unknown, text: string): string {
  const message = messageOf(error);
  const position = / JSON at position (\d+)/.exec(message)?.[1];
  const diagnosis = message.replace(/(?: in JSON)? at position.*|, (?:\.\.\.)?".*/s, '');
  if (position === undefined) return diagnosis.startsWith('"') ? 'Unexpected token' : diagnosis;
  const lines = text.slice(0, Number(position)).split('\n');
  return `${diagnosis} at line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}`;
}
