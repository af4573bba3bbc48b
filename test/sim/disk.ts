import c from 'compact-encoding';
import type { Disk } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { type Codec, encode } from '../../core/protocol/codec.ts';
import type { Chance } from './chance.ts';
import type { Process } from './machine.ts';

/** Readers get the bytes. The value is for the oracle. */
type Row = { bytes: Uint8Array; value: any };
type Write = { table: string; key: string; row: Row | undefined };

class Image {
  readonly #tables = new Map<string, Map<string, Row>>();

  rows(table: string) {
    if (!this.#tables.has(table)) this.#tables.set(table, new Map());
    return this.#tables.get(table)!;
  }

  apply({ table, key, row }: Write) {
    if (row) this.rows(table).set(key, row);
    else this.rows(table).delete(key);
  }

  copy() {
    const copy = new Image();
    for (const [name, rows] of this.#tables) copy.#tables.set(name, new Map(rows));
    return copy;
  }
}

/** A machine's storage. It outlives the processes that mount it, with a prefix of what they had not synced. */
export class Drive {
  wasRestored = false;
  readonly #chance: Chance;
  #durable = new Image();
  /** The writes of each tick that has ended, oldest first. */
  #unsynced: Write[][] = [];

  constructor(chance: Chance) {
    this.#chance = chance;
  }

  /** What no crash could take away. */
  durable(table: string) {
    return this.#durable.rows(table);
  }

  losePower() {
    const kept = this.#chance.pick([0, this.#chance.between(0, this.#unsynced.length)]);
    this.#persist(kept);
    this.#unsynced = [];
  }

  /** Returns the function that restores it, while no process runs. */
  backUp() {
    const backup = this.#durable.copy();
    return () => {
      this.#durable = backup.copy();
      this.wasRestored = true;
    };
  }

  mount(process: Process, onWrite: (table: string, value: any) => void): Disk {
    const chance = this.#chance;
    const visible = this.#durable.copy();
    let tick: Write[] = [];
    const endTick = () => {
      if (process.isAlive && tick.length > 0) this.#unsynced.push(tick);
      tick = [];
    };
    const write = (change: Write) => {
      process.reaches('before a write');
      if (tick.push(change) === 1) queueMicrotask(endTick);
      visible.apply(change);
      if (process.isAlive && change.row) onWrite(change.table, change.row.value);
    };
    // A slow read lets other work in between a look and what follows from it.
    const seek = () => (chance.happens(0.05) ? process.sleep(chance.between(1, 5)) : undefined);

    const table = <T>(name: string, codec: Codec<T>): Table<T> => ({
      async get(key) {
        await seek();
        const row = visible.rows(name).get(key);
        return row && c.decode(codec, row.bytes);
      },
      async scan({ prefix = '', after, reverse = false, limit }) {
        await seek();
        const rows = visible.rows(name);
        const isNext = (key: string) => after === undefined || (reverse ? key < after : key > after);
        const keys = [...rows.keys()].filter((key) => key.startsWith(prefix) && isNext(key)).sort();
        if (reverse) keys.reverse();
        return keys.slice(0, limit).map((key) => ({ key, value: c.decode(codec, rows.get(key)!.bytes) }));
      },
      put: (key, value) => write({ table: name, key, row: { bytes: encode(codec, value), value } }),
      delete: (key) => write({ table: name, key, row: undefined }),
      compact: async () => undefined,
    });

    const sync = async () => {
      endTick();
      const last = this.#unsynced.at(-1);
      if (last) process.reaches('before a sync');
      await process.sleep(chance.happens(0.03) ? chance.between(20, 200) : chance.between(1, 4));
      if (!last) return;
      this.#persist(this.#unsynced.indexOf(last) + 1);
      process.reaches('after a sync');
    };
    return { table, sync };
  }

  #persist(ticks: number) {
    for (const write of this.#unsynced.splice(0, ticks).flat()) this.#durable.apply(write);
  }
}
