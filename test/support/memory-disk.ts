import type { Disk } from '../../core/journal/disk.ts';
import { type Codec, decode, encode } from '../../core/protocol/codec.ts';

/** A disk that never fails. With `keeps`, it drops every write after that many, as a crash would. */
export function memoryDisk(tables = new Map<string, Map<string, Uint8Array>>()) {
  const disk: Disk & { keeps: number; rows(): number; clone(): Disk } = {
    keeps: Infinity,
    rows: () => [...tables.values()].reduce((sum, { size }) => sum + size, 0),
    clone: () => memoryDisk(new Map([...tables].map(([name, rows]) => [name, new Map(rows)]))),
    sync: async () => undefined,
    table<T>(name: string, codec: Codec<T>) {
      const rows = tables.get(name) ?? new Map<string, Uint8Array>();
      tables.set(name, rows);
      const read = (key: string) => ({ key, value: decode(codec, rows.get(key)!) });
      return {
        get: async (key) => (rows.has(key) ? read(key).value : undefined),
        async scan({ prefix = '', after, reverse = false, limit }) {
          const isNext = (key: string) => after === undefined || (reverse ? key < after : key > after);
          const keys = [...rows.keys()].filter((key) => key.startsWith(prefix) && isNext(key)).sort();
          return (reverse ? keys.reverse() : keys).slice(0, limit).map(read);
        },
        put: (key, value) => void (disk.keeps-- > 0 && rows.set(key, encode(codec, value))),
        delete: (key) => void (disk.keeps-- > 0 && rows.delete(key)),
        compact: async () => undefined,
      };
    },
  };
  return disk;
}
