import { setTimeout as delay } from 'node:timers/promises';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { notLedHere } from '../../../core/journal/journals.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';

const RUNS_AT_ONCE = 256;
const STEP_POLL_MS = 5;

export interface HandoffParts extends Pick<Seat, 'circle' | 'archive'> {
  standby: Standby;
  runs: OpenRuns;
  deliveries: Deliveries;
}

export interface Terms {
  /** By default, the first standby that can run it. */
  to?: PeerId | undefined;
  /** Until when, on the monotonic clock, a step under way may finish. After that it is left half-fired. */
  stepsUntilMs: number;
}

export interface Moved {
  runId: string;
  executor: string;
  epoch: number;
}

/** Gives runs away between two steps. */
export class Handoffs {
  readonly #parts: HandoffParts;
  readonly #underWay = new Map<string, Promise<Moved>>();
  /** Settles when the run has left, or is to stay after all. */
  readonly #gates = new Map<string, Promise<void>>();

  constructor(parts: HandoffParts) {
    this.#parts = parts;
  }

  /** Set while the run may begin no step. */
  gateOf(runId: string): Promise<void> | undefined {
    return this.#gates.get(runId);
  }

  handOff(runId: string, terms: Terms): Promise<Moved> {
    const moved =
      this.#underWay.get(runId) ?? this.#move(runId, terms).finally(() => this.#underWay.delete(runId));
    this.#underWay.set(runId, moved);
    return moved;
  }

  /** For an executor that is stopping. What is left when time runs out goes by timeout. Never rejects. */
  async drain(stepsUntilMs: number, patienceMs: number): Promise<void> {
    const { circle, archive } = this.#parts;
    const isWorthTrying = (): boolean =>
      circle.hasQuorum &&
      circle.clock.monotonicMs() < stepsUntilMs + patienceMs &&
      circle.membersIn('executor').some((peer) => peer !== circle.self && circle.isConnected(peer));
    if (!isWorthTrying()) return;

    const runIds: string[] = [];
    for await (const { runId } of archive.unfinishedOf(circle.keyPair.publicKey)) runIds.push(runId);
    let moved = 0;
    const all = atMost(RUNS_AT_ONCE, runIds, async (runId) => {
      if (!isWorthTrying()) return;
      await this.handOff(runId, { stepsUntilMs }).then(
        () => moved++,
        (error: unknown) => circle.note('Handing a run off', error),
      );
    });
    while (isWorthTrying() && (await Promise.race([all.then(() => false), delay(100, true)])));
    if (runIds.length > 0) circle.log.info({ moved, kept: runIds.length - moved }, 'Runs were handed off.');
  }

  async #move(runId: string, { to, stepsUntilMs }: Terms): Promise<Moved> {
    const { circle, archive, standby, runs } = this.#parts;
    await runs.use(runId, async (run) => {
      const dossier = await archive.get(runId);
      if (run.view.end) throw new FreeholdError('RUN_ENDED', `${runId} has ended.`);
      if (!dossier || !run.journal.isLed) throw notLedHere(runId);
      // The standby catches up and loads the code while the run goes on.
      await run.journal.durable(SURVIVABLE);
      const successor = to === circle.self ? to : await standby.findSuccessor(dossier, to ? [to] : undefined);
      if (!successor || circle.witnesses.length === 0) {
        const who = to ? `${circle.member(to)?.name} cannot be reached, or cannot` : 'No other executor can';
        throw new FreeholdError('NO_STANDBY', `${who} run ${runId}.`);
      }
      await this.#leave(run, dossier, successor, stepsUntilMs);
    });
    const now = await archive.get(runId);
    if (!now || now.sealed)
      throw new FreeholdError('NOT_LEADER', `${runId} has been given up, and nobody has it yet.`);
    const { id, executor } = tenureIn(now);
    return { runId, executor: circle.member(toHex(executor))?.name ?? '', epoch: id.epoch };
  }

  async #leave(run: OpenRun, dossier: Dossier, successor: PeerId, stepsUntilMs: number): Promise<void> {
    const { circle, standby, deliveries } = this.#parts;
    const { journal } = run;
    const hasTime = (): boolean => circle.clock.monotonicMs() < stepsUntilMs && journal.isLed;
    const isInStep = (): boolean => deliveries.isBusyWith(run.id) && run.view.hasRunningStep;
    let openGate = (): void => undefined;
    this.#gates.set(run.id, new Promise((resolve) => (openGate = resolve)));
    journal.isLeaving = true;
    try {
      // A step that had passed the gate may begin, and even end, while the witnesses are being asked.
      for (let attempts = -1; attempts !== run.view.attempts;) {
        while (isInStep() && hasTime()) await delay(STEP_POLL_MS);
        ({ attempts } = run.view);
        await journal.durable(SURVIVABLE);
      }
      if (successor === circle.self) await standby.succeedItself(dossier);
      else await standby.handOver(dossier, successor);
    } finally {
      journal.isLeaving = false;
      this.#gates.delete(run.id);
      openGate();
    }
  }
}
