import type { Seat } from '../../../core/coordination/seat.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Pacer } from '../../../core/node/pacer.ts';
import { bool, type Infer, struct, versioned } from '../../../core/protocol/codec.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import type { Timetable } from './timetable.ts';

const RUNS_AT_ONCE = 32;
const REVIEW_MS = 30_000;
const RETRY_MS = 2000;
const KEY = 'current';

/** What may still be so on disk. Each is set ahead of what it warns of, and cleared behind. */
const debts = versioned(
  'wake regime',
  1,
  struct({ mayHaveHorizon: bool, hasWholeHorizon: bool, mayHaveLeftTimers: bool }),
);
type Debts = Infer<typeof debts>;

export interface RegimeParts extends Pick<Seat, 'circle' | 'archive' | 'vendors'> {
  runs: OpenRuns;
  scheduler: Scheduler;
  timetable: Timetable;
  hasOwnTimers: boolean;
}

/** Who keeps time: publishes the horizon at the first hire, and takes it and the timers back after the last firing. */
export class Regime {
  readonly #parts: RegimeParts;
  readonly #table: Table<Debts>;
  readonly #reviews: Pacer;
  #debts: Debts = { mayHaveHorizon: false, hasWholeHorizon: false, mayHaveLeftTimers: false };
  /** Counts changes of regime, so that a pass that one has overtaken settles nothing. */
  #turns = 0;
  #isStarted = false;

  private constructor(parts: RegimeParts) {
    const { circle } = parts;
    this.#parts = parts;
    this.#table = circle.disk.table('timetable/regime', debts);
    this.#reviews = new Pacer(circle.clock, 0, () =>
      this.#review().catch((error: unknown) => {
        circle.note('Following the hire of wake services', error);
        return RETRY_MS;
      }),
    );
  }

  /** Call before any run is opened. With `rebuild`, every journal is compared with the horizon again. */
  static async open(parts: RegimeParts, { rebuild }: { rebuild: boolean }): Promise<Regime> {
    const regime = new Regime(parts);
    regime.#debts = (await regime.#table.get(KEY)) ?? regime.#debts;
    if (rebuild) regime.#record({ hasWholeHorizon: false });
    regime.#decide();
    parts.vendors.engagements.on('change', () => {
      regime.#decide();
      if (regime.#isStarted) regime.#reviews.within(0);
    });
    return regime;
  }

  start(): void {
    this.#isStarted = true;
    this.#reviews.within(0);
  }

  close(): void {
    this.#reviews.close();
  }

  /** With nobody hired, an executor keeps its own timers whatever its settings say. */
  #decide(): void {
    const { vendors, timetable, scheduler, hasOwnTimers } = this.#parts;
    const isHired = vendors.engagements.live('wake').length > 0;
    this.#record(isHired ? { mayHaveHorizon: true } : { hasWholeHorizon: false });
    if (isHired && !hasOwnTimers) this.#record({ mayHaveLeftTimers: true });
    if (isHired !== timetable.isKept || scheduler.leavesTimers !== (isHired && !hasOwnTimers)) this.#turns++;
    timetable.isKept = isHired;
    scheduler.leavesTimers = isHired && !hasOwnTimers;
  }

  #record(change: Partial<Debts>): void {
    const isNews = Object.entries(change).some(([name, value]) => this.#debts[name as keyof Debts] !== value);
    if (isNews) this.#table.put(KEY, (this.#debts = { ...this.#debts, ...change }));
  }

  async #review(): Promise<number> {
    const { circle, vendors, timetable, scheduler } = this.#parts;
    this.#decide();
    const turns = this.#turns;
    const settle = (change: Partial<Debts>): void => void (turns === this.#turns && this.#record(change));
    const compare = (runIds: string[]): Promise<void> => {
      for (const runId of runIds) timetable.mark(runId);
      return timetable.flush();
    };
    if (this.#debts.mayHaveLeftTimers && !scheduler.leavesTimers) {
      await this.#inBatches(this.#unfinished(), (runIds) =>
        atMost(RUNS_AT_ONCE, runIds, (runId) => this.#replay(runId)),
      );
      settle({ mayHaveLeftTimers: false });
    }
    if (this.#debts.mayHaveHorizon && !this.#debts.hasWholeHorizon) {
      const { isKept } = timetable;
      await this.#inBatches(timetable.runIds(), compare);
      if (isKept) await this.#inBatches(this.#unfinished(), compare);
      settle(isKept ? { hasWholeHorizon: true } : { mayHaveHorizon: false });
    }
    const nowMs = circle.clock.wallMs();
    return Math.min(
      REVIEW_MS,
      ...vendors.engagements.live('wake').map(({ expiresAtMs }) => expiresAtMs - nowMs),
    );
  }

  /** A replay makes the messages again that were left to the services. */
  async #replay(runId: string): Promise<void> {
    const { circle, runs, scheduler } = this.#parts;
    await runs
      .use(runId, (run) => run.view.timers.next && scheduler.wake(run))
      .catch((error: unknown) => {
        const { code, message } = FreeholdError.from(error);
        if (code === 'SHUTTING_DOWN') throw error;
        if (code !== 'NOT_LEADER' && code !== 'RUN_NOT_FOUND')
          circle.log.error({ runId, code }, `The timers of a run cannot be taken back: ${message}`);
      });
  }

  async *#unfinished(): AsyncGenerator<string> {
    const { circle, archive } = this.#parts;
    for await (const { runId } of archive.unfinishedOf(circle.keyPair.publicKey)) yield runId;
  }

  async #inBatches(runIds: AsyncIterable<string>, task: (runIds: string[]) => Promise<void>): Promise<void> {
    const batch: string[] = [];
    for await (const runId of runIds) if (batch.push(runId) === RUNS_AT_ONCE) await task(batch.splice(0));
    await task(batch);
  }
}
