import { Counter } from 'prom-client';
import { blocksIn, isSameTenure } from '../../../core/coordination/holder.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { codeOf } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { struct, versioned } from '../../../core/protocol/codec.ts';
import { type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import type { Diary } from '../acts/diary.ts';
import type { Joins } from '../children/joins.ts';
import type { Deployments } from '../deployments.ts';
import type { Publishers } from '../publishers.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { Endings } from '../runs/endings.ts';
import type { HookTokens } from '../runs/hook-tokens.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import { Chores } from './chores.ts';

export interface TenureParts extends Pick<Seat, 'circle' | 'store' | 'archive'> {
  node: Node;
  standby: Standby;
  journals: Journals;
  runs: OpenRuns;
  tokens: HookTokens;
  endings: Endings;
  scheduler: Scheduler;
  deployments: Deployments;
  publishers: Publishers;
  diary: Diary;
  joins: Joins;
}

/** Takes up the runs that this executor gains, lets go of those that it loses, and sees that the witnesses have the rest. */
export class Tenures {
  readonly #parts: TenureParts;
  /** Written with the succession, so that a restart still finds a run that is in no index yet. */
  readonly #gained: Table<object>;
  readonly #adoptions: Chores;
  readonly #sendings: Chores;
  readonly #takeovers: Counter<'basis'>;

  constructor(parts: TenureParts) {
    const { circle, store, archive, journals } = parts;
    this.#parts = parts;
    this.#takeovers = new Counter({
      name: 'freehold_takeovers_total',
      help: 'Runs that this executor has taken over, by basis.',
      labelNames: ['basis'],
      registers: [parts.node.metrics],
    });
    // A series that began at 1 would show no increase.
    for (const basis of ['handoff', 'timeout', 'fork', 'dismissal']) this.#takeovers.inc({ basis }, 0);
    this.#gained = store.table('gained', versioned('gained run', 1, struct({})));
    this.#adoptions = new Chores(circle, 'Taking up a run', this.#gained, (runId) => this.#adopt(runId));
    this.#sendings = new Chores(circle, 'Sending a run', journals.outbox.waiting, (runId) =>
      this.#send(runId),
    );
    archive.on('change', (now, before) => {
      if (before ? !isSameTenure(now, before) : now.last) this.#moved(now);
    });
    journals.outbox.on('waiting', (runId) => this.#sendings.add(runId));
  }

  start(): void {
    this.#adoptions.start();
    this.#sendings.start();
  }

  /** A witness may hold more of a run than this disk has sent. Opening the run finds out. */
  async compare(theirs: Dossier): Promise<void> {
    const { runs, journals } = this.#parts;
    const { runId, epoch } = tenureIn(theirs).id;
    if (runs.isOpen(runId) || (await journals.outbox.hasDelivered(runId, epoch, blocksIn(theirs)))) return;
    journals.outbox.add(runId);
    journals.outbox.remind(runId);
  }

  #moved(now: Dossier): void {
    const { circle, standby, journals, runs } = this.#parts;
    const { runId } = now.signed.header;
    runs.evict(runId);
    if (standby.leads(now)) {
      this.#gained.put(runId, {});
      return this.#adoptions.add(runId);
    }
    journals.inheritances.renounce(now).catch((error: unknown) => circle.note('Destroying keys', error));
  }

  async #adopt(runId: string): Promise<void> {
    const { circle, archive, tokens, endings, scheduler, deployments, publishers, diary } = this.#parts;
    await this.#ifLed(
      runId,
      async (run) => {
        const [{ code }, { stepOwners }] = [run.view, run.journal.manifest.body];
        if (code.type === 'bundle' && !run.view.end && publishers.trusts(code))
          await deployments.learn(code, stepOwners);
        const { ballots, errands } = run.journal.assents;
        if (ballots.size + errands.size > 0) diary.note(runId);
        for (const hook of run.view.hooks.values())
          if (run.view.holdsToken(hook, Date.now())) tokens.add({ run, hook });
        this.#parts.joins.resume(run);
        if (run.view.end) endings.conclude(run);
        else scheduler.resume(run);
        const { epoch } = run.journal.transcript.current;
        const basis = run.journal.chain.past.at(-1)?.succession.basis;
        if (basis) this.#takeovers.inc({ basis });
        circle.log.info({ runId, epoch, basis, vm: run.journal.vm }, 'A run has been taken over.');
        // Under the archive's lock, so that the mark of a still later epoch stays.
        await archive.update(runId, () => run.journal.isLed && this.#gained.delete(runId));
      },
      () => this.#gained.delete(runId),
    );
  }

  async #send(runId: string): Promise<void> {
    const { runs, journals } = this.#parts;
    // One that is open is being sent, and comes back here if it closes too soon.
    if (runs.isOpen(runId)) return;
    await this.#ifLed(
      runId,
      (run) => run.journal.durable(SURVIVABLE),
      () => journals.outbox.remove(runId),
    );
  }

  async #ifLed(runId: string, task: (run: OpenRun) => Promise<void>, otherwise: () => void): Promise<void> {
    const { archive, standby, runs } = this.#parts;
    const isLed = await archive.update(runId, (dossier) => {
      if (dossier && standby.leads(dossier)) return true;
      otherwise();
      return false;
    });
    if (!isLed) return;
    try {
      await runs.use(runId, (run) => (run.journal.isCopy ? runs.evict(runId) : task(run)));
    } catch (error) {
      if (codeOf(error) !== 'RUN_NOT_FOUND') throw error;
      otherwise();
    }
  }
}
