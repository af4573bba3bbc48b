import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { Calendar, type Due } from '../../../core/journal/ages.ts';
import { type Journals, notLedHere } from '../../../core/journal/journals.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { isEligible } from '../../../core/protocol/charter.ts';
import { MAX_CHECKPOINTS_PER_BATCH, positionOf } from '../../../core/protocol/checkpoint/certificate.ts';
import { charterIn, lastCheckpointOf, tenureIn } from '../../../core/protocol/dossier.ts';
import type { ExecutorSettings } from '../config.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { Checkpointer } from './checkpointer.ts';

const LOOK_MS = 500;
const RUNS_AT_ONCE = 4;
/** A standby looks at a run that has ended after this many of the leader's delays. */
const STANDBY_DELAYS = 4;
const [MIN_RETRY_MS, MAX_RETRY_MS] = [1000, 3_600_000];
const MAX_FAILURES_REMEMBERED = 65_536;

export interface CadenceParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  journals: Journals;
  runs: OpenRuns;
  checkpointer: Checkpointer;
  settings: Pick<ExecutorSettings, 'checkpoint_entries' | 'checkpoint_delay_seconds'>;
}

/** Decides when runs get checkpoints unasked: as they grow, and a while after they end. */
export class Cadence {
  readonly #parts: CadenceParts;
  readonly #due: Calendar;
  /** The length at which each open run is next due. */
  readonly #lengths = new WeakMap<OpenRun, number>();
  readonly #failures = new Map<string, number>();

  constructor(parts: CadenceParts) {
    const { circle, archive, standby, journals, settings } = parts;
    this.#parts = parts;
    this.#due = new Calendar(circle.disk, 'checkpoints-due');
    archive.on('change', (now, before) => {
      if (!now.ending || before?.ending || lastCheckpointOf(now)) return;
      const delays = standby.leads(now) ? 1 : STANDBY_DELAYS;
      this.#book(now.signed.header.runId, delays * settings.checkpoint_delay_seconds * 1000);
    });
    journals.outbox.on('stored', (runId) => this.#noteGrowth(runId));
  }

  start(): void {
    this.#parts.circle.repeat('Making checkpoints', LOOK_MS, () => this.#makeDue());
  }

  /** On a multiple of the delay, so that many runs share each event of the Autobase, which is never cleared. */
  #book(runId: string, delayMs: number): void {
    const { circle, settings } = this.#parts;
    const grainMs = Math.max(1000, Math.min(delayMs, 1000 * settings.checkpoint_delay_seconds));
    this.#due.add({ runId, atMs: grainMs * Math.ceil((circle.clock.wallMs() + delayMs) / grainMs) });
  }

  /** A capsule is built whole each time, so the gaps grow with the run, which keeps the work linear in its length. */
  #noteGrowth(runId: string): void {
    const { circle, archive, runs, settings } = this.#parts;
    const after = (position: number): number =>
      position + Math.max(settings.checkpoint_entries, position / 2);
    const run = runs.peek(runId);
    if (!run || run.view.end || run.view.mirroring.isOn) return;
    if (run.journal.length < (this.#lengths.get(run) ?? after(0))) return;
    const { length } = run.journal;
    this.#lengths.set(run, Infinity);
    archive.get(runId).then(
      (known) => {
        const dueAt = after(positionOf(known?.checkpoint));
        this.#lengths.set(run, length < dueAt ? dueAt : after(length));
        if (length >= dueAt) this.#book(runId, 0);
      },
      (error: unknown) => circle.note('Reading a checkpoint', error),
    );
  }

  async #makeDue(): Promise<void> {
    const { circle } = this.#parts;
    if (!circle.hasQuorum) return;
    let batch: Due[] = [];
    for await (const due of this.#due.upTo(circle.clock.wallMs())) {
      if (batch.push(due) < MAX_CHECKPOINTS_PER_BATCH) continue;
      await this.#make(batch);
      batch = [];
    }
    await this.#make(batch);
  }

  async #make(batch: Due[]): Promise<void> {
    const finishers: (() => Promise<void>)[] = [];
    await atMost(RUNS_AT_ONCE, batch, async (due) => {
      const failed = (error: unknown): Promise<void> => this.#postpone(due, error);
      const finish = await this.#prepare(due).catch(failed);
      if (finish) finishers.push(() => finish().then(() => this.#strike(due), failed));
    });
    await Promise.all(finishers.map((finish) => finish()));
  }

  async #prepare(due: Due): Promise<(() => Promise<unknown>) | undefined> {
    const { circle, archive, standby, checkpointer } = this.#parts;
    const dossier = circle.isClosed ? undefined : await archive.get(due.runId);
    if (circle.isClosed) return undefined;
    if (dossier && standby.leads(dossier)) return checkpointer.prepare(due.runId);
    const isLeft =
      dossier?.ending &&
      !lastCheckpointOf(dossier) &&
      isEligible(circle.keyPair.publicKey, charterIn(dossier), circle.roster);
    if (!isLeft) return void this.#strike(due);
    const leader = toHex(tenureIn(dossier).executor);
    if (circle.isConnected(leader)) throw notLedHere(due.runId);
    return checkpointer.prepare(due.runId);
  }

  #strike(due: Due): void {
    this.#due.remove(due);
    this.#failures.delete(due.runId);
  }

  /** A run's last checkpoint is tried until it is had. One on the way is not, since another will fall due. */
  async #postpone(due: Due, error: unknown): Promise<void> {
    const { circle, archive, settings } = this.#parts;
    const { runId } = due;
    const { code, message } = FreeholdError.from(error);
    if (circle.isClosed || code === 'SHUTTING_DOWN') return;
    const failures = this.#failures.get(runId) ?? 0;
    const hasEnded = Boolean((await archive.get(runId))?.ending);
    if (code === 'CHECKPOINT_REFUSED' && failures === (hasEnded ? 2 : 0))
      circle.log.warn({ runId, code }, message);
    else circle.note('Making a checkpoint', error);
    this.#strike(due);
    if (!hasEnded) return;
    if (this.#failures.size === MAX_FAILURES_REMEMBERED) this.#failures.clear();
    this.#failures.set(runId, failures + 1);
    const firstMs = Math.max(MIN_RETRY_MS, settings.checkpoint_delay_seconds * 1000);
    this.#book(runId, Math.min(firstMs * 2 ** failures, MAX_RETRY_MS));
  }
}
