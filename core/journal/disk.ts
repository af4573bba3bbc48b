import type { Codec } from '../protocol/codec.ts';
import type { Table } from './tables.ts';

const SCAN_ROWS = 256;
/** Few, since the bytes of a row keep alive the slabs of 64 KiB in which they were received or made. */
const CACHED_ROWS = 512;

/** Storage, as the protocol sees it. The writes of one tick are atomic, and a crash keeps a prefix of them. */
export interface Disk {
  table<T>(name: string, codec: Codec<T>): Table<T>;
  /** Makes the writes so far durable. */
  sync(): Promise<void>;
}

/** Numbers in keys, so that they sort as numbers. */
export const padded = (count: number): string => String(count).padStart(16, '0');

/** Every row under a prefix, a few at a time. */
export async function* rowsOf<T>(
  table: Table<T>,
  prefix = '',
  after?: string,
): AsyncGenerator<{ key: string; value: T }> {
  for (;;) {
    const rows = await table.scan({ prefix, after, limit: SCAN_ROWS });
    yield* rows;
    if (rows.length < SCAN_ROWS) return;
    after = rows.at(-1)?.key;
  }
}

/** Remembers the rows last used, and their absence. The table must be written through this alone. */
export function cached<T>(table: Table<T>): Table<T> {
  const recent = new Map<string, Promise<T | undefined>>();
  const remember = (key: string, value: Promise<T | undefined>): Promise<T | undefined> => {
    recent.delete(key);
    recent.set(key, value);
    if (recent.size > CACHED_ROWS) recent.delete(recent.keys().next().value as string);
    return value;
  };
  const read = (key: string): Promise<T | undefined> => {
    const value = table.get(key);
    value.catch(() => recent.get(key) === value && recent.delete(key));
    return value;
  };
  return {
    ...table,
    get: (key) => remember(key, recent.get(key) ?? read(key)),
    put(key, value) {
      table.put(key, value);
      void remember(key, Promise.resolve(value));
    },
    delete(key) {
      table.delete(key);
      void remember(key, Promise.resolve(undefined));
    },
  };
}
