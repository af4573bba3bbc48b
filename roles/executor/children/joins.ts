import { isTerminalWorkflowRunStatus } from '@workflow/world';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { Calendar, type Due } from '../../../core/journal/ages.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { codeOf } from '../../../core/node/errors.ts';
import { hashCheckpoint } from '../../../core/protocol/checkpoint/certificate.ts';
import { versioned } from '../../../core/protocol/codec.ts';
import { type Dossier, lastCheckpointOf } from '../../../core/protocol/dossier.ts';
import { runId as runIdCodec } from '../../../core/protocol/manifest.ts';
import type { Endings } from '../runs/endings.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { RunCalls } from '../runs/run-calls.ts';

const LOOK_MS = 250;
const RETRY_MS = 5000;
/** A run that has ended waits this long for the last checkpoints of children that have ended too. */
const PATIENCE_MS = 3_600_000;
const RUNS_AT_ONCE = 32;

export interface JoinParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  runs: OpenRuns;
  endings: Endings;
  /** Made after this part. */
  calls: () => Pick<RunCalls, 'runs.get'>;
}

/**
 * Commits each parent that is led here to its children's last checkpoints. A parent that has ended does so for the
 * children that have ended by then. The others outlive it, and stay open in its transcript.
 */
export class Joins {
  readonly #parts: JoinParts;
  /** By child. */
  readonly #parents: Table<string>;
  readonly #due: Calendar;

  constructor(parts: JoinParts) {
    const { circle, archive, endings } = parts;
    this.#parts = parts;
    this.#parents = circle.disk.table('index/parents', versioned('parent', 1, runIdCodec));
    this.#due = new Calendar(circle.disk, 'index/joins-due');
    archive.on('change', (now, before) => {
      if (!lastCheckpointOf(now) || lastCheckpointOf(before)) return;
      this.#parents.get(now.signed.header.runId).then(
        (parent) => parent && this.#book(parent),
        (error: unknown) => circle.note('Looking for a parent', error),
      );
    });
    endings.on('awaitsChildren', ({ id }) => this.#book(id));
  }

  start(): void {
    const { circle } = this.#parts;
    circle.repeat('Joining children', LOOK_MS, async () => {
      const batch: Due[] = [];
      for await (const due of this.#due.upTo(circle.clock.wallMs()))
        if (batch.push(due) === 8 * RUNS_AT_ONCE) break;
      await atMost(RUNS_AT_ONCE, batch, async (due) => {
        const isDone = await this.review(due.runId).catch((error: unknown) =>
          circle.note('Joining children', error),
        );
        if (!isDone) this.#book(due.runId, RETRY_MS);
        if (!circle.isClosed) this.#due.remove(due);
      });
    });
  }

  /** Call in the tick of the child's `child.spawn`. */
  expect(parent: string, child: Dossier): void {
    this.#parents.put(child.signed.header.runId, parent);
    if (child.ending) this.#book(parent);
  }

  /** For a run that has come to this executor, or whose indexes are being rebuilt. */
  resume({ id, view }: OpenRun): void {
    for (const child of view.openChildren) this.#parents.put(child, id);
    if (view.openChildren.size > 0) this.#book(id);
  }

  forget(runId: string): void {
    this.#parents.delete(runId);
  }

  /** Those of its open children that have ended. */
  async awaitedBy({ view }: OpenRun, limit = Infinity): Promise<string[]> {
    const awaited: string[] = [];
    await atMost(RUNS_AT_ONCE, [...view.openChildren], async (runId) => {
      if (awaited.length < limit && (await this.#hasEnded(runId))) awaited.push(runId);
    });
    return awaited;
  }

  /** False if the parent has ended, and must be looked at again. */
  async review(parent: string): Promise<boolean> {
    const { archive, standby, runs, endings } = this.#parts;
    const dossier = await archive.get(parent);
    if (!dossier || !standby.leads(dossier)) return true;
    return runs.use(parent, async (run) => {
      const { journal, view } = run;
      const isSettled = (): boolean => dossier.ending !== null || view.hasLetChildrenGo;
      for (const runId of isSettled() ? [] : [...view.openChildren]) {
        const last = lastCheckpointOf(await archive.get(runId));
        if (!last || isSettled() || !view.openChildren.has(runId)) continue;
        journal.append({ type: 'child.join', runId, checkpointHash: hashCheckpoint(last) });
        this.#parents.delete(runId);
      }
      await journal.durable();
      if (!view.end) return true;
      const mayWait = !isSettled() && Date.now() < view.end.at.physicalMs + PATIENCE_MS;
      if (mayWait && (await this.awaitedBy(run, 1)).length > 0) return false;
      view.hasLetChildrenGo = true;
      for (const runId of view.openChildren) this.#parents.delete(runId);
      await journal.durable();
      endings.conclude(run);
      return true;
    });
  }

  /** On a whole second, so that one look serves many children. */
  #book(parent: string, delayMs = 0): void {
    this.#due.add({
      runId: parent,
      atMs: 1000 * Math.floor((this.#parts.circle.clock.wallMs() + delayMs) / 1000 + 1),
    });
  }

  /** One that has ended may itself be waiting for its children, which only its status shows. */
  async #hasEnded(runId: string): Promise<boolean> {
    if ((await this.#parts.archive.get(runId))?.ending) return true;
    try {
      return isTerminalWorkflowRunStatus(
        (await this.#parts.calls()['runs.get']({ runId, resolveData: 'none' })).status,
      );
    } catch (error) {
      if (codeOf(error) === 'RUN_NOT_FOUND' || codeOf(error) === 'RUN_HALTED') return false;
      throw error;
    }
  }
}
