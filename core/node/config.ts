import { existsSync } from 'node:fs';
import { parse, TomlError } from 'smol-toml';
import { z } from 'zod';
import { FreeholdError } from './errors.ts';
import { didYouMean } from './suggest.ts';
import { readText } from './user-text.ts';

export const CONFIG_FILE = 'freehold.toml';
const MAX_CONFIG_BYTES = 1024 * 1024;

type Table = Record<string, unknown>;

export interface ConfigSources {
  /** Must exist when given. Otherwise the first of `search` that exists is read, if any does. */
  file?: string | undefined;
  search?: string[];
  env: NodeJS.ProcessEnv;
  /** By dotted key, each with the flag that set it. */
  flags?: Record<string, { flag: string; value: string | undefined }>;
}

/** The settings that every role has, at the top of the file. */
export const nodeSettings = {
  name: z
    .string()
    .regex(/^[\w.-]{1,64}$/, 'Use up to 64 letters, digits, dots and dashes')
    .optional(),
  log_level: z.enum(['trace', 'debug', 'info', 'warn', 'error', 'silent']).default('info'),
  min_free_mb: z.int().min(0).default(64),
};
export type NodeSettings = z.infer<z.ZodObject<typeof nodeSettings>>;

export function fileAmong({ file, env, search }: ConfigSources): string | undefined {
  return file ?? (env.FREEHOLD_CONFIG || search?.find((path) => existsSync(path)));
}

/** The file, overridden by FREEHOLD_* variables and then by flags. Every complaint names its source. */
export async function loadConfig<S extends z.ZodObject>(
  schema: S,
  sources: ConfigSources,
): Promise<z.infer<S>> {
  const file = fileAmong(sources);
  const text = file ? await readText(file, MAX_CONFIG_BYTES) : '';
  const values = parseToml(text, file ?? '');

  const overriddenBy = new Map<string, string>();
  for (const [key, setting] of settingsOf(schema)) {
    const variable = variableFor(key);
    const flag = sources.flags?.[key];
    const [origin, raw] =
      flag?.value === undefined ? [variable, sources.env[variable]] : [flag.flag, flag.value];
    if (raw === undefined || raw === '' || setting instanceof z.ZodRecord) continue;
    assign(values, key.split('.'), fromString(raw, setting));
    overriddenBy.set(key, origin);
  }

  const parsed = schema.safeParse(values);
  if (parsed.success) return parsed.data;
  const where = (key: string): string =>
    overriddenBy.get(key.replace(/\.\d+$/, '')) ?? (file ? `${file}:${lineOf(key, text)}` : CONFIG_FILE);
  const complaints = parsed.error.issues.flatMap((issue) => {
    const key = issue.path.join('.');
    if (issue.code !== 'unrecognized_keys') return `${where(key)}: ${key}: ${issue.message}.`;
    return issue.keys.map((name) => {
      const unknown = [...issue.path, name].join('.');
      return `${where(unknown)}: ${unknown} is not a setting.${suggestKey(unknown, schema)}`;
    });
  });
  throw new FreeholdError('CONFIG_INVALID', complaints.join('\n'));
}

/** Every leaf of the schema, by dotted key. */
export function settingsOf(schema: z.ZodObject, prefix = ''): [string, z.ZodType][] {
  return Object.entries<z.ZodType>(schema.shape).flatMap(([name, field]): [string, z.ZodType][] => {
    const inner = unwrap(field);
    return inner instanceof z.ZodObject ? settingsOf(inner, `${prefix}${name}.`) : [[prefix + name, inner]];
  });
}

export function variableFor(key: string): string {
  return `FREEHOLD_${key.replaceAll('.', '_').toUpperCase()}`;
}

function unwrap(field: z.ZodType): z.ZodType {
  const wraps =
    field instanceof z.ZodDefault || field instanceof z.ZodPrefault || field instanceof z.ZodOptional;
  return wraps ? unwrap(field.unwrap() as z.ZodType) : field;
}

function parseToml(text: string, file: string): Table {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the file, which may hold secrets.
    const [reason] = error.message.split('\n');
    throw new FreeholdError('CONFIG_INVALID', `${file}:${error.line}: ${reason}.`);
  }
}

function fromString(raw: string, setting: z.ZodType): unknown {
  if (setting instanceof z.ZodNumber && /^-?\d+(\.\d+)?$/.test(raw.trim())) return Number(raw);
  if (setting instanceof z.ZodBoolean && /^(true|false|1|0)$/.test(raw)) return raw === 'true' || raw === '1';
  if (setting instanceof z.ZodArray) return raw.split(',').map((item) => item.trim());
  return raw;
}

function assign(table: Table, [name = '', ...rest]: string[], value: unknown): void {
  if (rest.length === 0) table[name] = value;
  // What should be a table and is not is left for the schema to report.
  else if (typeof (table[name] ??= {}) === 'object') assign(table[name] as Table, rest, value);
}

function suggestKey(unknown: string, schema: z.ZodObject): string {
  const settings = settingsOf(schema);
  // Under a table whose names the user chooses, only the settings of that entry are of interest.
  const [named, entries] =
    settings.find(([key, field]) => field instanceof z.ZodRecord && unknown.startsWith(`${key}.`)) ?? [];
  const entry = `${named}.${unknown.slice(`${named}.`.length).split('.')[0]}.`;
  const keys = (
    entries instanceof z.ZodRecord ? settingsOf(entries.valueType as z.ZodObject, entry) : settings
  ).map(([key]) => key);
  const tables = keys.filter((key) => key.includes('.')).map((key) => key.slice(0, key.lastIndexOf('.')));
  const leaf = (key: string): string => key.slice(key.lastIndexOf('.') + 1);
  const misplaced = keys.find((key) => leaf(key) === leaf(unknown));
  if (misplaced) return ` Did you mean "${misplaced}"?`;
  const table = unknown.slice(0, -leaf(unknown).length);
  const siblings = [...new Set([...keys, ...tables])].filter((key) => key === table + leaf(key)).map(leaf);
  return didYouMean(leaf(unknown), siblings) || ` The settings here are ${siblings.join(', ')}.`;
}

/** The parser keeps no positions, so the line is found again: the one that sets the longest part of `key`. */
function lineOf(key: string, text: string): number {
  let table = '';
  let best = { line: 1, length: 0 };
  for (const [index, line] of text.split('\n').entries()) {
    const [, header, assigned] = /^\s*(?:\[+([^\]]+)\]|([^=#]+)=)/.exec(line) ?? [];
    const name = (header ?? assigned)?.replace(/["'\s]/g, '');
    if (name === undefined) continue;
    const path = header ? name : table + name;
    if (header) table = `${name}.`;
    if (`${path}.`.startsWith(`${key}.`)) return index + 1;
    if (key.startsWith(`${path}.`) && path.length > best.length)
      best = { line: index + 1, length: path.length };
  }
  return best.line;
}
