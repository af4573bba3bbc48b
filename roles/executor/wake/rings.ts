import type { Seat } from '../../../core/coordination/seat.ts';
import type { Outcome } from '../../../core/coordination/wake/calls.ts';
import { serviceOf } from '../../../core/coordination/wake/desk.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { Pacer } from '../../../core/node/pacer.ts';
import { bool, type Infer, list, struct, text, uint, versioned } from '../../../core/protocol/codec.ts';
import { type Engagement, MAX_ENGAGEMENTS } from '../../../core/protocol/engagement.ts';
import { correlationId } from '../../../core/protocol/intent.ts';
import { runId } from '../../../core/protocol/manifest.ts';
import { nameOfTimer, type Timer, timerFields } from '../../../core/protocol/timer.ts';
import { NO_WAKES, type SignedReceipt, tallyOf, type Wake } from '../../../core/protocol/wake-receipt.ts';
import type { Tallies } from './tallies.ts';

const SETTLE_EVERY_MS = 500;

const expectedFields = { ...timerFields, runId, id: correlationId, lane: text(512) };
const expected = struct(expectedFields);
/** A timer, and what its handle stands for. */
export type Expected = Infer<typeof expected>;

const record = versioned(
  'record of a timer',
  1,
  struct({
    expected,
    publishedAtMs: uint,
    /** The services that have a receipt for it, first one first. */
    rungBy: list(text(128), MAX_ENGAGEMENTS),
    isServed: bool,
  }),
);
type TimerRecord = Infer<typeof record>;

export interface RingParts extends Pick<Seat, 'circle' | 'vendors' | 'liveness'> {
  tallies: Tallies;
  /** Gets the run a replay for a timer that is due. False if it has had one, or its own timer has that in hand. */
  wake(timer: Expected): Promise<boolean>;
}

/** Takes the wakes that services deliver, countersigns each once, and counts those that never come. */
export class Rings {
  readonly #parts: RingParts;
  readonly #records: Table<TimerRecord>;
  /** The served timers, by when their slower services have had long enough. */
  readonly #settling: Table<Timer & { atMs: number }>;
  readonly #timers = new KeyedLock();
  readonly #settlements: Pacer;
  readonly #startedAtMs: number;

  constructor(parts: RingParts) {
    const { disk, clock } = parts.circle;
    this.#parts = parts;
    this.#records = disk.table('timetable/records', record);
    this.#settling = disk.table(
      'timetable/settling',
      versioned('served timer', 1, struct({ ...timerFields, atMs: uint })),
    );
    this.#startedAtMs = clock.wallMs();
    this.#settlements = new Pacer(clock, SETTLE_EVERY_MS, () =>
      this.#settleDue().catch((error: unknown) => {
        parts.circle.note('Counting missed wakes', error);
        return SETTLE_EVERY_MS;
      }),
    );
    this.#settlements.within(0);
  }

  expect(timer: Expected): Promise<void> {
    return this.#withRecord(timer, (known, name) => {
      const publishedAtMs = this.#parts.circle.clock.wallMs();
      if (!known) this.#records.put(name, { expected: timer, publishedAtMs, rungBy: [], isServed: false });
    });
  }

  /** For a timer that is over. One that was cancelled, or has left with its run, is owed by nobody. */
  conclude(timer: Timer, isRunHere: boolean): Promise<void> {
    const { circle, liveness } = this.#parts;
    return this.#withRecord(timer, (known, name) => {
      const nowMs = circle.clock.wallMs();
      if (!known || known.isServed) return;
      if (!isRunHere || nowMs < timer.dueAtMs) return this.#records.delete(name);
      const atMs = nowMs + liveness.cooldownMs;
      this.#settling.put(`${padded(atMs)} ${name}`, { ...timer, atMs });
      this.#records.put(name, { ...known, isServed: true });
      this.#settlements.within(liveness.cooldownMs);
    });
  }

  async ring(
    timers: Timer[],
    from: Engagement,
  ): Promise<{ outcomes: Outcome[]; receipt: SignedReceipt | null }> {
    const { circle, tallies } = this.#parts;
    const arrivedAtMs = circle.clock.wallMs();
    const service = serviceOf(from);
    const wakes: Wake[] = [];
    const take = (timer: Timer): Promise<Outcome> =>
      this.#withRecord(timer, async (known, name): Promise<Outcome> => {
        if (!known) return { type: 'unknown' };
        if (arrivedAtMs < timer.dueAtMs) return { type: 'early', byMs: timer.dueAtMs - arrivedAtMs };
        const hasWoken = !known.isServed && (await this.#parts.wake(known.expected));
        if (known.rungBy.includes(from.name)) return { type: 'repeated' };
        const after = known.rungBy.length > 0 ? 'rival' : hasWoken ? 'nobody' : 'own timer';
        const latenessMs = Math.max(0, arrivedAtMs - Math.max(this.#owedAtMs(known), from.issuedAtMs));
        const wake = { ...timer, latenessMs, after } as const;
        // In one tick, so that no crash can have a wake counted twice.
        this.#records.put(name, { ...known, rungBy: [...known.rungBy, from.name] });
        tallies.add(service, tallyOf(wake));
        wakes.push(wake);
        return { type: 'countersigned' };
      });
    const outcomes = await Promise.all(timers.map(take));
    return { outcomes, receipt: wakes.length > 0 ? await tallies.countersign(service, wakes) : null };
  }

  close(): void {
    this.#settlements.close();
  }

  /** A service cannot wake an executor that is off, nor for a timer that has not been published. */
  #owedAtMs({ expected: { dueAtMs }, publishedAtMs }: TimerRecord): number {
    return Math.max(dueAtMs, publishedAtMs, this.#startedAtMs);
  }

  #withRecord<T>(
    timer: Timer,
    task: (known: TimerRecord | undefined, name: string) => Promise<T> | T,
  ): Promise<T> {
    const name = nameOfTimer(timer);
    return this.#timers.run(name, async () => task(await this.#records.get(name), name));
  }

  /** Returns how long it is until the next. */
  async #settleDue(): Promise<number> {
    const { circle, vendors, tallies } = this.#parts;
    for await (const { key, value } of rowsOf(this.#settling)) {
      if (value.atMs > circle.clock.wallMs()) return Math.min(value.atMs - circle.clock.wallMs(), 60_000);
      await this.#withRecord(value, (known, name) => {
        this.#records.delete(name);
        this.#settling.delete(key);
        // What fell due before this start may have been tried, and found nobody.
        if (!known || value.dueAtMs < this.#startedAtMs) return;
        for (const each of vendors.engagements.live('wake'))
          if (each.issuedAtMs <= value.dueAtMs && !known.rungBy.includes(each.name))
            tallies.add(serviceOf(each), { ...NO_WAKES, missed: 1 });
      });
    }
    return Infinity;
  }
}
