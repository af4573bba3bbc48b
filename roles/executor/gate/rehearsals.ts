import { isRehearsal, newRehearsalId } from '../../../core/engine/world/stand-ins.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { Turns } from '../../../core/node/turns.ts';
import type { Vm } from '../../../core/protocol/manifest.ts';
import type { Hosts } from '../queue/hosts.ts';
import { codeOfRun, Rehearsal, type RehearsedRun } from './rehearsal.ts';
import { type Divergence, findDivergence, lastCommitment } from './verdict.ts';

export interface RehearsalParts {
  hosts: Pick<Hosts, 'deliver'>;
  /** How many runs are replayed at once. */
  concurrency?: number;
  /** For one replay, including the start of its worker. */
  replayDeadlineMs?: number;
  /** For a run's wait until its turn comes. */
  turnDeadlineMs?: number;
}

/** For a replay that goes on after its deadline, or after its executor's death. It must still have no effects. */
const OVER: Pick<Rehearsal, 'answer'> = {
  answer: () => Promise.reject(new FreeholdError('DELIVERY_FENCED', 'This rehearsal is over.')),
};

/** The intent gate: shows that this executor's engine makes the calls that a run's last writer made. */
export class Rehearsals {
  readonly #hosts: RehearsalParts['hosts'];
  readonly #turns: Turns;
  readonly #replayDeadlineMs: number;
  readonly #underWay = new Map<string, Rehearsal>();

  constructor({
    hosts,
    concurrency = 8,
    replayDeadlineMs = 60_000,
    turnDeadlineMs = 300_000,
  }: RehearsalParts) {
    this.#hosts = hosts;
    this.#turns = new Turns(concurrency, {
      maxWaitMs: turnDeadlineMs,
      refusal: (why) => new FreeholdError('TIMED_OUT', `A run was not rehearsed: ${why}.`),
    });
    this.#replayDeadlineMs = replayDeadlineMs;
  }

  /** What answers the World calls of a delivery, if that is a rehearsal. */
  get(delivery: string | undefined): Pick<Rehearsal, 'answer'> | undefined {
    return isRehearsal(delivery) ? (this.#underWay.get(delivery) ?? OVER) : undefined;
  }

  /** Undefined if the engine agrees. Throws if the host failed, which says nothing about the run. */
  async check(run: RehearsedRun, vm: Vm): Promise<Divergence | undefined> {
    // An erased run has ended, and has nothing left to replay.
    if (lastCommitment(run.entries) < 0 || run.sealer.isErased) return undefined;
    const replays = new Map<number, Rehearsal>();
    return this.#turns.run(() =>
      findDivergence(run, async (length) => {
        const rehearsal = replays.get(length) ?? (await this.#replay(run, length, vm));
        replays.set(length, rehearsal);
        return rehearsal;
      }),
    );
  }

  async #replay(run: RehearsedRun, length: number, vm: Vm): Promise<Rehearsal> {
    const { header, body } = run.manifest;
    const id = newRehearsalId();
    const rehearsal = new Rehearsal(run, length, vm);
    // A message id of its own, so that the SDK takes no half-fired step for one that it should recover.
    const delivery = {
      id,
      messageId: id,
      attempt: 1,
      workflow: body.workflow,
      payload: { runId: header.runId },
    };
    let deadline: NodeJS.Timeout | undefined;
    const tooSlow = new Promise<FreeholdError>((resolve) => {
      const reason = `The replay of ${header.runId} did not end within ${this.#replayDeadlineMs} ms.`;
      deadline = setTimeout(() => resolve(new FreeholdError('TIMED_OUT', reason)), this.#replayDeadlineMs);
    });
    this.#underWay.set(id, rehearsal);
    try {
      const played = this.#hosts.deliver(codeOfRun(run), delivery).then(
        () => undefined,
        (error: unknown) => FreeholdError.from(error),
      );
      rehearsal.assertPlayed(await Promise.race([played, tooSlow]));
      return rehearsal;
    } finally {
      clearTimeout(deadline);
      this.#underWay.delete(id);
    }
  }
}
