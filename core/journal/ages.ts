// When each run in an archive may be pruned or must go, and which have gone.
import { decodeTime } from 'ulid';
import { positionOf } from '../protocol/checkpoint/certificate.ts';
import { struct, uint, versioned } from '../protocol/codec.ts';
import { charterIn, type Dossier } from '../protocol/dossier.ts';
import { runId } from '../protocol/manifest.ts';
import { type Disk, padded, rowsOf } from './disk.ts';
import type { Table } from './tables.ts';

const HORIZON = 'horizon';
const blank = versioned('note of an age', 1, struct({}));

export interface Due {
  runId: string;
  atMs: number;
}

/** Run ids by a time. */
export class Calendar {
  readonly #table: Table<object>;
  /** No row is due before this, which spares an idle node every scan. */
  #earliestMs = 0;

  constructor(disk: Disk, name: string) {
    this.#table = disk.table(name, blank);
  }

  add({ runId: id, atMs }: Due): void {
    this.#table.put(`${padded(atMs)} ${id}`, {});
    this.#earliestMs = Math.min(this.#earliestMs, atMs);
  }

  remove({ runId: id, atMs }: Due): void {
    this.#table.delete(`${padded(atMs)} ${id}`);
  }

  /** The earliest first. A row stays until it is removed. */
  async *upTo(lastMs: number): AsyncGenerator<Due> {
    if (lastMs < this.#earliestMs) return;
    let firstMs: number | undefined;
    this.#earliestMs = Infinity;
    try {
      for await (const { key } of rowsOf(this.#table)) {
        const atMs = parseInt(key);
        firstMs ??= atMs;
        if (atMs > lastMs) return;
        yield { runId: key.slice(key.indexOf(' ') + 1), atMs };
      }
      firstMs ??= Infinity;
    } finally {
      this.#earliestMs = Math.min(this.#earliestMs, firstMs ?? 0);
    }
  }
}

/** Only a run whose own terms have a retention period ever expires, whatever a checkpoint says. */
export function expiryOf(of: Dossier | undefined): number | null {
  const isMortal = of && charterIn(of).policy.retentionMs !== null;
  return (isMortal ? of.checkpoint?.cosigned.proposal.expiresAtMs : null) ?? null;
}

export class Ages {
  /** By the time of a checkpoint that the run has not been pruned to. */
  readonly unpruned: Calendar;
  readonly expiring: Calendar;
  /** The runs that will expire, at a time that this holder has not been told. */
  readonly mortal: Table<object>;

  constructor(disk: Disk) {
    this.unpruned = new Calendar(disk, 'ages/unpruned');
    this.expiring = new Calendar(disk, 'ages/expiring');
    this.mortal = disk.table('ages/mortal', blank);
  }

  note(id: string, now: Dossier | undefined, before: Dossier | undefined): void {
    if (positionOf(now?.checkpoint) !== positionOf(before?.checkpoint)) {
      if (before?.checkpoint)
        this.unpruned.remove({ runId: id, atMs: before.checkpoint.cosigned.proposal.atMs });
      if (now?.checkpoint) this.unpruned.add({ runId: id, atMs: now.checkpoint.cosigned.proposal.atMs });
    }
    const [was, is] = [expiryOf(before), expiryOf(now)];
    if (was !== is && was !== null) this.expiring.remove({ runId: id, atMs: was });
    if (was !== is && is !== null) this.expiring.add({ runId: id, atMs: is });
    if (isUndated(now) && !isUndated(before)) this.mortal.put(id, {});
    if (isUndated(before) && !isUndated(now)) this.mortal.delete(id);
  }
}

const isUndated = (of: Dossier | undefined): boolean =>
  of !== undefined && charterIn(of).policy.retentionMs !== null && expiryOf(of) === null;

/**
 * Keeps a member that was away, or an old backup, from bringing an expired run back unfinished. Each id is remembered
 * for a time, and then only the greatest, the horizon. Ids sort by creation, so a holder that was up with its circle
 * when it moved the horizon may take any run before it that it does not know for expired.
 */
export class Tombstones {
  horizon = '';
  readonly #ids: Table<number>;
  readonly #byTime: Calendar;
  readonly #horizons: Table<string>;
  /** True on most nodes, whose new runs then cost no look. */
  #isEmpty = true;

  private constructor(disk: Disk) {
    this.#ids = disk.table('tombstones/ids', versioned('tombstone', 1, uint));
    this.#byTime = new Calendar(disk, 'tombstones/times');
    this.#horizons = disk.table('tombstones/horizon', versioned('horizon of tombstones', 1, runId));
  }

  static async open(disk: Disk): Promise<Tombstones> {
    const tombstones = new Tombstones(disk);
    const [horizon = '', some] = await Promise.all([
      tombstones.#horizons.get(HORIZON),
      tombstones.#ids.scan({ limit: 1 }),
    ]);
    tombstones.horizon = horizon;
    tombstones.#isEmpty = some.length === 0;
    return tombstones;
  }

  async has(id: string): Promise<boolean> {
    return !this.#isEmpty && (await this.#ids.get(id)) !== undefined;
  }

  add(due: Due): void {
    this.#isEmpty = false;
    this.#ids.put(due.runId, due.atMs);
    this.#byTime.add(due);
  }

  async page(after: string | undefined, limit: number): Promise<Due[]> {
    return (await this.#ids.scan({ after, limit })).map(({ key, value }) => ({ runId: key, atMs: value }));
  }

  /** `isCaughtUp` is asked first, if there is any to drop. One whose id is from a time still to come stays. */
  async dropUpTo(lastMs: number, isCaughtUp: () => Promise<boolean>): Promise<void> {
    let mayDrop: boolean | undefined;
    for await (const due of this.#byTime.upTo(lastMs)) {
      if (!(mayDrop ??= await isCaughtUp())) return;
      this.#byTime.remove(due);
      const createdAtMs = creationOf(due.runId);
      if (createdAtMs > lastMs) {
        this.#byTime.add({ ...due, atMs: createdAtMs });
        continue;
      }
      if (due.runId > this.horizon) this.#horizons.put(HORIZON, (this.horizon = due.runId));
      this.#ids.delete(due.runId);
    }
  }
}

function creationOf(id: string): number {
  const ulid = id.slice('wrun_'.length);
  return /^wrun_[0-7][0-9A-HJKMNP-TV-Z]{25}$/.test(id) ? decodeTime(ulid) : Number.MAX_SAFE_INTEGER;
}
