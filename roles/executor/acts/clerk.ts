// A leader's duties to the other parties: it asks the circle for what its run awaits, and records what becomes final.
import type { Seat } from '../../../core/coordination/seat.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { type CertifiedAct, matterName } from '../../../core/protocol/acts/act.ts';
import { chainHeadOf } from '../../../core/protocol/acts/amendment.ts';
import { type Ballot, hashBallot, isPastDeadline } from '../../../core/protocol/acts/ballot.ts';
import { type Errand, hashErrand } from '../../../core/protocol/acts/errand.ts';
import { chainIn } from '../../../core/protocol/dossier.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import type { Docket } from './docket.ts';

const MATTERS_AT_ONCE = 64;

export interface ClerkParts extends Pick<Seat, 'circle' | 'blobs'> {
  docket: Docket;
  scheduler: Scheduler;
}

export class Clerk {
  readonly #parts: ClerkParts;

  constructor(parts: ClerkParts) {
    this.#parts = parts;
  }

  /** Safe to repeat. Resolves with the run's next deadline. `amended` is the latest that this node knows. */
  async serve(run: OpenRun, amended: CertifiedAct | null): Promise<number | undefined> {
    const { assents } = run.journal;
    // Amendments first, since one may be what allows the cancellation.
    this.#noteAmendments(run, amended);
    const cancellation = await this.#parts.docket.get(
      matterName(assents.run, 'cancellation', assents.run.manifestHash),
    );
    if (cancellation)
      this.#record(run, { type: 'run.end', outcome: { type: 'cancelled', reason: null, act: cancellation } });

    const duties = [
      ...[...assents.ballots.values()].map((ballot) => () => this.#serveBallot(run, ballot)),
      ...[...assents.errands.values()].map((errand) => () => this.#serveErrand(run, errand)),
    ];
    await atMost(MATTERS_AT_ONCE, run.view.end ? [] : duties, (duty) => duty());
    await run.journal.durable();
    const deadlines = [...assents.ballots.values()].flatMap(({ grant }) => grant.deadlineMs ?? []);
    const nowMs = this.#parts.circle.clock.wallMs();
    const next = deadlines.reduce(
      (earliest, atMs) => Math.min(earliest, Math.max(atMs, nowMs + 1000)),
      Infinity,
    );
    return run.view.end || next === Infinity ? undefined : next;
  }

  #noteAmendments({ journal }: OpenRun, amended: CertifiedAct | null): void {
    const { assents, transcript } = journal;
    const chain = chainIn(amended);
    if (!amended || chain.length <= assents.chain.length) return;
    const previous = transcript.current.manifestHash;
    journal.append({
      type: 'manifest.ack',
      previous,
      chainHead: chainHeadOf(assents.run, chain),
      act: amended,
    });
    journal.writer.amended(amended);
  }

  async #serveBallot(run: OpenRun, ballot: Ballot): Promise<void> {
    const { circle, docket } = this.#parts;
    const certified = await docket.get(matterName(ballot.run, 'ballot', hashBallot(ballot)));
    const tally = certified?.act.type === 'ballot' ? certified.act : undefined;
    if (certified && tally?.outcome) {
      if (run.journal.assents.ballots.has(ballot.hookId))
        this.#record(run, {
          type: 'hook.receive',
          id: ballot.hookId,
          payload: null,
          resume: null,
          act: certified,
        });
      return;
    }
    if (!certified || !docket.isKnownToWitnesses(certified)) {
      // Nobody is asked to sign for a hook that a takeover could still drop.
      await run.journal.durable(SURVIVABLE);
      const isOpen = !isPastDeadline(ballot, circle.clock.wallMs());
      for (const response of isOpen ? (tally?.responses ?? []) : [])
        await docket.petition({ type: 'response', ballot, response });
      await docket.petition({ type: 'ballot', ballot });
    }
    if (isPastDeadline(ballot, circle.clock.wallMs())) await docket.lapse(ballot);
  }

  async #serveErrand(run: OpenRun, errand: Errand): Promise<void> {
    const { docket, blobs } = this.#parts;
    const certified = await docket.get(matterName(errand.run, 'errand', hashErrand(errand)));
    if (!certified) {
      await run.journal.durable(SURVIVABLE);
      return docket.petition({ type: 'errand', errand });
    }
    const result = certified.act.type === 'errand' && certified.act.result;
    if (!result) return;
    if (result.value?.type === 'blob') await blobs.hold(result.value.infohash);
    // A value that does not open would fail every replay, where now the run can still be cancelled.
    await run.journal.sealer.openOptional(result.value);

    const step = run.view.steps.get(errand.stepId);
    if (!step || !run.journal.assents.errands.has(errand.stepId)) return;
    const [id, act] = [errand.stepId, certified];
    this.#record(
      run,
      { type: 'step.begin', id, attempt: step.attempt + 1, owner: null, ack: null },
      result.status === 'completed'
        ? { type: 'step.end', id, output: result.value, act }
        : { type: 'step.error', id, error: result.value, willRetry: false, retryAtMs: null, act },
    );
  }

  #record(run: OpenRun, ...ops: Operation[]): void {
    if (run.view.end) return;
    for (const op of ops) run.journal.assents.check(op);
    run.journal.reserve(ops.length);
    for (const op of ops) run.journal.append(op);
    this.#parts.scheduler.wake(run);
  }
}
