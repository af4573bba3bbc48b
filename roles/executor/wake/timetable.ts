import { EventEmitter } from 'node:events';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { rowsOf } from '../../../core/journal/disk.ts';
import type { Change } from '../../../core/journal/horizon/bee-writer.ts';
import { type Horizons, MAX_DAYS_AHEAD } from '../../../core/journal/horizon/horizons.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { Pacer } from '../../../core/node/pacer.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { Turns } from '../../../core/node/turns.ts';
import { bool, type Infer, struct, versioned } from '../../../core/protocol/codec.ts';
import { DAY_MS, nameOfTimer, type Timer, timerFields, timerOf } from '../../../core/protocol/timer.ts';
import { laneOf } from '../queue/lanes.ts';
import { isOnHold, type OpenRun, type OpenRuns } from '../runs/open-runs.ts';
import type { Expected, Rings } from './rings.ts';

/** A sleep that is over sooner than this never reaches the horizon, and the others share its batches. */
const BATCH_MS = 100;
const RETRY_MS = 2000;
const RUNS_AT_ONCE = 256;

const entry = versioned('timetable entry', 1, struct({ ...timerFields, isInHorizon: bool }));

export interface TimetableParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  runs: OpenRuns;
  horizons: Horizons;
  rings: Rings;
  wakeKey: Uint8Array;
}

/**
 * Keeps this executor's horizon equal to the timers in the journals that it leads. It is never told what changed, only
 * which run to compare, so one path serves a new sleep, a takeover, a first hire and the repair after a crash.
 */
export class Timetable extends EventEmitter<{ published: [added: Timer[]] }> {
  /** While this is false, nothing is written for a run, and one that is compared has no timers. */
  isKept = false;
  readonly #parts: TimetableParts;
  /** The timers that may be in the horizon, by run. */
  readonly #entries: Table<Infer<typeof entry>>;
  /** The runs to compare. Written ahead of the entry that calls for it. */
  readonly #stale: Table<object>;
  readonly #marked = new Set<string>();
  /** The last comparison that has been asked for, by run. */
  readonly #underWay = new Map<string, Promise<void>>();
  readonly #turns = new Turns(RUNS_AT_ONCE);
  readonly #batches: Pacer;
  readonly #repairs: Pacer;
  readonly #writes = new Rounds(() => this.#write());
  #changes: Change[][] = [];

  constructor(parts: TimetableParts) {
    super();
    const { circle, archive, standby, runs } = parts;
    this.#parts = parts;
    this.#entries = circle.disk.table('timetable/entries', entry);
    this.#stale = circle.disk.table('timetable/stale', versioned('stale timetable', 1, struct({})));
    this.#batches = new Pacer(circle.clock, 0, () => Promise.resolve((this.#compareMarked(), Infinity)));
    this.#repairs = new Pacer(circle.clock, RETRY_MS, () => this.#repair());

    runs.on('opened', (run) => {
      run.journal.nextTimer = () =>
        this.isKept && run.view.timers.changes > 0 ? this.nextOf(run) : undefined;
    });
    runs.on('timers', (runId) => this.isKept && this.mark(runId));
    archive.on('change', (now, before) => {
      const hasMoved = now.last !== (before?.last ?? null);
      const isOurs = (): boolean => standby.leads(now) || (before !== undefined && standby.leads(before));
      if (this.isKept && hasMoved && isOurs()) this.mark(now.signed.header.runId);
    });
  }

  start(): void {
    this.#repairs.within(0);
  }

  /** A run that is on hold has none, since no executor would serve it. */
  nextOf(run: OpenRun): Timer | null {
    const next = isOnHold(run) ? undefined : run.view.timers.next;
    return next ? timerOf(this.#parts.wakeKey, run.id, next.id, next.dueAtMs) : null;
  }

  mark(runId: string): void {
    if (!this.#marked.has(runId)) this.#stale.put(runId, {});
    this.#marked.add(runId);
    this.#batches.within(BATCH_MS);
  }

  /** Resolves once the runs that are marked have had their turn. One that failed stays marked on disk. */
  async flush(): Promise<void> {
    this.#compareMarked();
    await Promise.all(this.#underWay.values());
  }

  /** Every run that has an entry. */
  async *runIds(): AsyncGenerator<string> {
    for (let after: string | undefined; ;) {
      const [first] = await this.#entries.scan({ after, limit: 1 });
      if (!first) return;
      const runId = first.key.slice(0, first.key.indexOf(' '));
      yield runId;
      // Sorts after every time.
      after = `${runId} :`;
    }
  }

  close(): void {
    this.#batches.close();
    this.#repairs.close();
  }

  #compareMarked(): void {
    for (const runId of this.#marked) {
      const isLast = (): boolean => this.#underWay.get(runId) === done;
      const done: Promise<void> = (this.#underWay.get(runId) ?? Promise.resolve())
        .then(() => this.#turns.run(() => this.#compare(runId)))
        .then(
          () => void (isLast() && !this.#marked.has(runId) && this.#stale.delete(runId)),
          (error: unknown) => {
            this.#parts.circle.note('Publishing the timers of a run', error);
            this.#repairs.within(RETRY_MS);
          },
        )
        .finally(() => isLast() && this.#underWay.delete(runId));
      this.#underWay.set(runId, done);
    }
    this.#marked.clear();
  }

  async #repair(): Promise<number> {
    try {
      for await (const { key } of rowsOf(this.#stale)) {
        this.mark(key);
        if (this.#marked.size >= RUNS_AT_ONCE) await this.flush();
      }
      return Infinity;
    } catch (error) {
      this.#parts.circle.note('Repairing the horizon', error);
      return RETRY_MS;
    }
  }

  /** Each step can be repeated, and an entry outlasts whatever it stands for, so a crash anywhere loses nothing. */
  async #compare(runId: string): Promise<void> {
    const { rings } = this.#parts;
    const wanted = await this.#timersOf(runId);
    const keyOf = (timer: Timer): string => `${runId} ${nameOfTimer(timer)}`;
    const fresh = new Map(wanted?.map((timer) => [keyOf(timer), timer]));
    const spent: Timer[] = [];
    for await (const { key, value } of rowsOf(this.#entries, `${runId} `)) {
      if (!fresh.has(key)) spent.push(value);
      else if (value.isInHorizon) fresh.delete(key);
    }

    const added = [...fresh.values()];
    for (const timer of [...added, ...spent])
      this.#entries.put(keyOf(timer), { ...timer, isInHorizon: false });
    await Promise.all([
      ...added.map((timer) => rings.expect(timer)),
      ...spent.map((timer) => rings.conclude(timer, wanted !== undefined)),
    ]);
    if (added.length + spent.length > 0) {
      this.#changes.push(added.map((timer) => ({ timer, isSet: true })));
      this.#changes.push(spent.map((timer) => ({ timer, isSet: false })));
      await this.#writes.request();
    }
    for (const timer of added) this.#entries.put(keyOf(timer), { ...timer, isInHorizon: true });
    for (const timer of spent) this.#entries.delete(keyOf(timer));
  }

  /** Undefined for a run that is not this executor's to publish. */
  async #timersOf(runId: string): Promise<Expected[] | undefined> {
    const { archive, standby, runs, wakeKey } = this.#parts;
    const dossier = await archive.get(runId);
    const run = this.isKept && dossier && standby.leads(dossier) && (await runs.acquire(runId));
    if (!run) return undefined;
    try {
      const { view, journal } = run;
      const lane = laneOf(view.code);
      const reachMs = Date.now() + MAX_DAYS_AHEAD * DAY_MS;
      const timers = [...(isOnHold(run) ? [] : view.timers)]
        .filter(([, dueAtMs]) => dueAtMs < reachMs)
        .map(([id, dueAtMs]) => ({ ...timerOf(wakeKey, runId, id, dueAtMs), runId, id, lane }));
      // A timer leaves the horizon only when no successor could find it unserved.
      if (view.timers.changes > 0 && journal.isLed) await journal.noteTimer(this.nextOf(run));
      else await journal.durable(SURVIVABLE);
      return timers;
    } finally {
      runs.release(run);
    }
  }

  async #write(): Promise<void> {
    const { circle, horizons } = this.#parts;
    const changes = this.#changes.splice(0).flat();
    await horizons.write(circle.self, changes);
    this.emit(
      'published',
      changes.flatMap(({ timer, isSet }) => (isSet ? [timer] : [])),
    );
  }
}
