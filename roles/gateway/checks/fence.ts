import { poll } from '../../../core/coordination/poll.ts';
import type { Customer } from '../../../core/coordination/vendors/customer.ts';
import { AFFIRM, MAX_CALLERS_PER_ROUND } from '../../../core/coordination/vendors/gateway-calls.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type Caller, tally, type Verdict } from '../../../core/protocol/effect-vote.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import { gather } from '../saturation.ts';

export const VOTE_DEADLINE_MS = 2000;
/** How long a slow witness can hold up the next round, or the question to the other witnesses. */
const ROUND_HEAD_START_MS = 50;

type Outcome = ReturnType<typeof tally>;

export const noMajority = (): FreeholdError =>
  new FreeholdError(
    'NO_QUORUM',
    "No majority of the circle's witnesses vouches for the caller, so nothing was forwarded.",
  );

export function assertAffirmed(outcome: Outcome, { runId, epoch }: Caller): void {
  if (outcome === 'fenced')
    throw new FreeholdError(
      'FENCED',
      `The caller does not lead ${runId}: epoch ${epoch} is sealed, over or another's.`,
    );
  if (outcome === 'ended') throw new FreeholdError('RUN_ENDED', `${runId} has ended.`);
  if (outcome === 'unknown') throw noMajority();
}

const areVotes = (verdicts: Verdict[]): boolean =>
  !verdicts.some((each) => each === 'unknown' || each === 'other');

interface Question {
  caller: Caller;
  outcome: Promise<Outcome>;
  answer: (outcome: Outcome) => void;
}

/**
 * Asks one circle's witnesses whether callers lead their runs. Requests share a round, but only one that begins after
 * they arrived: an answer from before, however recent, may be from before a closure.
 */
export class Fence {
  readonly #customer: Customer;
  #waiting = new Map<string, Question>();
  #isBusy = false;
  #trusty = new Set<PeerId>();

  constructor(customer: Customer) {
    this.#customer = customer;
  }

  async assertLeads(caller: Caller): Promise<void> {
    const { runId, epoch, executor } = caller;
    const name = `${runId} ${epoch} ${toHex(executor)}`;
    let question = this.#waiting.get(name);
    if (!question) {
      let answer: Question['answer'] = () => undefined;
      const outcome = new Promise<Outcome>((resolve) => (answer = resolve));
      this.#waiting.set(name, (question = { caller: { runId, epoch, executor }, outcome, answer }));
    }
    if (!this.#isBusy || this.#waiting.size === MAX_CALLERS_PER_ROUND) this.#begin();
    assertAffirmed(await question.outcome, caller);
  }

  #begin(): void {
    const questions = [...this.#waiting.values()];
    this.#waiting = new Map();
    this.#isBusy = questions.length > 0;
    if (!this.#isBusy) return;
    let next: (() => void) | undefined = () => {
      next = undefined;
      clearTimeout(timer);
      void (gather()?.then(() => this.#begin()) ?? this.#begin());
    };
    const timer = setTimeout(next, ROUND_HEAD_START_MS);
    void this.#ask(questions).then(() => next?.());
  }

  async #ask(questions: Question[]): Promise<void> {
    const voters = this.#customer.voters.length;
    const answers = await this.#poll(questions.map(({ caller }) => caller));
    for (const [index, { answer }] of questions.entries())
      answer(
        tally(
          answers.map((verdicts) => verdicts[index] ?? 'unknown'),
          voters,
        ),
      );
  }

  /** Any majority will do, so it begins with the last that did, and troubles the rest only if that one falters. */
  async #poll(callers: Caller[]): Promise<Verdict[][]> {
    const customer = this.#customer;
    const { voters } = customer;
    const first = voters.filter((voter) => this.#trusty.has(voter));
    let widen = (): void => undefined;
    const widened = new Promise<void>((resolve) => (widen = resolve));
    const timer = setTimeout(widen, ROUND_HEAD_START_MS);
    if (first.length < finalityQuorum(voters.length)) widen();

    async function ask(voter: PeerId): Promise<Verdict[]> {
      if (!first.includes(voter)) await widened;
      let verdicts: Verdict[] | undefined;
      try {
        return (verdicts = await customer.ask(voter, AFFIRM, callers, {
          deadlineMs: VOTE_DEADLINE_MS,
          isAlone: true,
        }));
      } finally {
        if (!verdicts || !areVotes(verdicts)) widen();
      }
    }
    const answers = [...(await poll(customer, voters, ask, { counts: areVotes }).catch(() => []))];
    clearTimeout(timer);
    this.#trusty = new Set(answers.flatMap(([voter, verdicts]) => (areVotes(verdicts) ? [voter] : [])));
    return answers.map(([, verdicts]) => verdicts);
  }
}
