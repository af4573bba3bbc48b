import { KEY_BYTES, randomBytes } from '../../keys/cipher.ts';
import { dateOfDay } from '../../node/clock.ts';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import { KeyedLock } from '../../node/keyed-lock.ts';
import { fromHex, sameBytes, toHex } from '../../protocol/bytes.ts';
import { fixed, type Infer, optional, struct, uint, versioned } from '../../protocol/codec.ts';
import type { Page } from '../../protocol/page.ts';
import { keyPairFromSeed, publicKey } from '../../protocol/signature.ts';
import { compareTimers, dayOf, type Timer } from '../../protocol/timer.ts';
import { cutFields } from '../../protocol/tree.ts';
import { Copies } from '../copies.ts';
import { type Disk, padded, rowsOf } from '../disk.ts';
import type { Table } from '../tables.ts';
import type { Log } from './bee-format.ts';
import { timersIn } from './bee-reader.ts';
import { blocksFor, type Change } from './bee-writer.ts';

/** A horizon reaches ten years ahead. */
export const MAX_DAYS_AHEAD = 3660;
export const MAX_SHARDS = 4096;
const MAX_DAY = 1e8;
/** A page ends only where a batch did, so one batch must fit. */
const MAX_CHANGES_PER_BATCH = 1000;
/** A block has one key and the nodes above it, which come to a few hundred bytes. */
const MAX_BLOCK_BYTES = 8192;
const CACHED_BLOCKS = 8192;

/** One executor's timers for one day: a Hypercore at a head, and how many timers its Hyperbee then has. */
const shardFields = { day: uint, signer: publicKey, ...cutFields, pending: uint };
export const shard = struct(shardFields);
export type Shard = Infer<typeof shard>;

/** At its executor, with the secret that extends it. */
const keptShard = versioned('shard', 1, struct({ ...shardFields, seed: optional(fixed(KEY_BYTES)) }));
type Kept = Infer<typeof keptShard>;

export interface Listed extends Timer {
  executor: Uint8Array;
}

export interface Reading {
  timers: Listed[];
  laterAtMs: number | null;
  pending: number;
  fault: string | null;
}

/** The horizons that a member holds: an executor its own, and a witness every executor's. */
export class Horizons {
  readonly #copies: Copies;
  readonly #table: Table<Kept>;
  /** The cores whose blocks are still to be deleted. */
  readonly #discarded: Table<object>;
  readonly #byExecutor = new Map<string, Map<number, Kept>>();
  readonly #blocks = new Map<string, Promise<Uint8Array>>();
  readonly #writes = new KeyedLock();

  private constructor(disk: Disk) {
    this.#copies = new Copies(disk, 'horizons');
    this.#table = disk.table('horizons/shards', keptShard);
    this.#discarded = disk.table('horizons/discarded', versioned('discarded shard', 1, struct({})));
  }

  static async open(disk: Disk): Promise<Horizons> {
    const horizons = new Horizons(disk);
    for await (const { key, value } of rowsOf(horizons.#table))
      horizons.#daysOf(key.slice(0, key.indexOf(' '))).set(value.day, value);
    for await (const { key } of rowsOf(horizons.#discarded)) await horizons.#erase(key);
    return horizons;
  }

  get executors(): string[] {
    return [...this.#byExecutor.keys()];
  }

  get pending(): number {
    return this.executors.flatMap((each) => this.shardsOf(each)).reduce((sum, each) => sum + each.pending, 0);
  }

  /** Earliest first. */
  shardsOf(executor: string): Shard[] {
    return [...this.#daysOf(executor).values()].sort((a, b) => a.day - b.day);
  }

  /** For the executor itself. A shard is deleted with its last timer. */
  write(executor: string, changes: Change[]): Promise<void> {
    const byDay = new Map<number, Change[]>();
    for (const change of changes) {
      const day = dayOf(change.timer.dueAtMs);
      if (!byDay.get(day)?.push(change)) byDay.set(day, [change]);
    }
    return this.#writes.run(executor, async () => {
      for (const [day, ofDay] of byDay) {
        while (ofDay.length > 0) {
          const known = this.#daysOf(executor).get(day);
          const batch = ofDay.splice(0, MAX_CHANGES_PER_BATCH);
          const { blocks, growth } = await blocksFor(this.#logOf(known), batch);
          const pending = (known?.pending ?? 0) + growth;
          if (pending === 0) await this.#replace(executor, day, undefined);
          if (pending === 0 || blocks.length === 0) continue;
          const seed = known?.seed ?? randomBytes(KEY_BYTES);
          await this.#copies.extend(keyPairFromSeed(seed), blocks, (head) =>
            this.#keep(executor, { ...head, day, pending, seed }),
          );
        }
      }
    });
  }

  /** The blocks of a shard from `start`, to the end of some batch. */
  page(of: Shard, start: number): Promise<Page | undefined> {
    return this.#copies.page(of, start);
  }

  /** For a witness. False if the page goes on from nothing that is held, in which case the first is needed. */
  take(executor: string, day: number, page: Page, pending: number): Promise<boolean> {
    return this.#writes.run(executor, async () => {
      const days = this.#daysOf(executor);
      const isFull = days.size >= MAX_SHARDS && !days.has(day);
      if (isFull || day > MAX_DAY || page.blocks.some(({ raw }) => raw.length > MAX_BLOCK_BYTES))
        throw new FreeholdError(
          'LIMIT_EXCEEDED',
          `A horizon has at most ${MAX_SHARDS} days, in blocks of at most ${MAX_BLOCK_BYTES} bytes.`,
        );
      const known = days.get(day);
      if (!(await this.#copies.add(page))) return false;
      // An executor that was restored from a backup signs other blocks at the same places.
      if (known && (await this.#copies.lineage(page.head, known)) !== 'extends') this.#blocks.clear();
      await this.#replace(executor, day, { ...page.head, day, pending, seed: null });
      return true;
    });
  }

  drop(executor: string, day: number): Promise<void> {
    return this.#writes.run(executor, () => this.#replace(executor, day, undefined));
  }

  /**
   * Up to `limit` timers after `after` and due by `untilMs`, in order, and when the next one beyond that is due.
   * A shard that is no Hyperbee of timers is left out, and named in `fault`.
   */
  async read({
    after,
    untilMs,
    limit,
  }: {
    after: Timer | null;
    untilMs: number;
    limit: number;
  }): Promise<Reading> {
    const timers: Listed[] = [];
    let [laterAtMs, fault] = [Infinity, null as string | null];
    for (const executor of this.executors) {
      const key = fromHex(executor);
      let room = limit;
      for (const each of this.shardsOf(executor).filter(({ day }) => !after || day >= dayOf(after.dueAtMs))) {
        try {
          for await (const timer of this.#timersOf(each, after, room)) {
            if (timer.dueAtMs > untilMs) [laterAtMs, room] = [Math.min(laterAtMs, timer.dueAtMs), 0];
            else timers.push({ ...timer, executor: key });
            if (--room <= 0) break;
          }
        } catch (error) {
          // One that was deleted under the reader had nothing left to say.
          const current = this.#daysOf(executor).get(each.day);
          if (current && sameBytes(current.signer, each.signer))
            fault = `The shard of ${dateOfDay(each.day)} cannot be read: ${messageOf(error)}`;
        }
        if (room <= 0) break;
      }
    }
    timers.sort(compareTimers).splice(limit);
    return { timers, laterAtMs: laterAtMs === Infinity ? null : laterAtMs, pending: this.pending, fault };
  }

  async *#timersOf(of: Shard, after: Timer | null, limit: number): AsyncGenerator<Timer> {
    for await (const timer of timersIn(this.#logOf(of), after, limit)) {
      if (dayOf(timer.dueAtMs) !== of.day || (after && compareTimers(after, timer) >= 0))
        throw new FreeholdError('ENCODING_INVALID', 'Its timers are out of order, or of another day.');
      yield (after = timer);
    }
  }

  #logOf(of: Shard | undefined): Log {
    if (!of) return { length: 0, block: () => Promise.reject(new RangeError('The shard is empty.')) };
    const core = toHex(of.signer);
    const block = (index: number): Promise<Uint8Array> => {
      const name = `${core} ${index}`;
      let raw = this.#blocks.get(name);
      if (raw) return raw;
      if (this.#blocks.size === CACHED_BLOCKS) this.#blocks.clear();
      this.#blocks.set(name, (raw = this.#copies.block(of, index)));
      raw.catch(() => this.#blocks.delete(name));
      return raw;
    };
    return { length: of.length, block };
  }

  #daysOf(executor: string): Map<number, Kept> {
    const days = this.#byExecutor.get(executor) ?? new Map<number, Kept>();
    this.#byExecutor.set(executor, days);
    return days;
  }

  #keep(executor: string, next: Kept): void {
    this.#daysOf(executor).set(next.day, next);
    this.#table.put(`${executor} ${padded(next.day)}`, next);
  }

  async #replace(executor: string, day: number, next: Kept | undefined): Promise<void> {
    const known = this.#daysOf(executor).get(day);
    const discarded = known && !(next && sameBytes(known.signer, next.signer)) && toHex(known.signer);
    if (discarded) this.#discarded.put(discarded, {});
    if (next) this.#keep(executor, next);
    else if (this.#daysOf(executor).delete(day)) this.#table.delete(`${executor} ${padded(day)}`);
    if (discarded) await this.#erase(discarded);
  }

  async #erase(signer: string): Promise<void> {
    await this.#copies.forget(fromHex(signer));
    this.#discarded.delete(signer);
  }
}
