import type { Call } from '../../core/coordination/vendors/calls.ts';
import {
  type Listing,
  MAX_TIMERS_PER_READ,
  type Stretch,
  TIMERS_PER_SECOND,
} from '../../core/coordination/wake/calls.ts';
import { pause } from '../../core/node/clock.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { finalityQuorum } from '../../core/protocol/roster.ts';
import { compareTimers, type Timer } from '../../core/protocol/timer.ts';
import type { Contract } from './contract.ts';

const READ_DEADLINE_MS = 2000;
/** How many timers may be read for each wake of the quota. A timer comes from every witness, and may come twice. */
const READS_PER_WAKE = 8;

export interface Merged extends Listing {
  /** Where to go on, if the stretch has more. */
  next: Timer | null;
}

/** Reads stretches of one customer's timers, and believes nothing about them that it can check. */
export class Listings {
  readonly #contract: Contract;
  readonly #call: Call<Stretch, Listing>;
  #notBeforeMs = 0;

  constructor(contract: Contract, call: Call<Stretch, Listing>) {
    this.#contract = contract;
    this.#call = call;
  }

  /**
   * The union of what a majority of the witnesses list, or as many as can be reached. One of them has whatever a majority
   * was given. What a stale one adds costs a wake that nobody wants, and no more.
   */
  async read(after: Timer | null, untilMs: number): Promise<Merged> {
    const { customer, clock, allowance } = this.#contract;
    const waitMs = this.#notBeforeMs - clock.monotonicMs();
    if (waitMs > 0) await pause(clock, waitMs);
    const stretch = { after, untilMs, limit: Math.min(MAX_TIMERS_PER_READ, 4 * allowance.perSecond) };
    const holders = customer.voters.filter((voter) => customer.linked.has(voter));
    const answers: Listing[] = [];
    let failure: FreeholdError | undefined;
    let fault: string | null = null;
    await new Promise<void>((resolve) => {
      const ask = async (holder: PeerId): Promise<void> => {
        try {
          answers.push(await this.#ask(holder, stretch, holders.length));
          if (answers.length === finalityQuorum(customer.voters.length)) resolve();
        } catch (error) {
          const { code } = FreeholdError.from(error);
          failure = new FreeholdError(
            code,
            `${customer.member(holder)?.name} gave no usable timers: ${messageOf(error)}`,
          );
          if (code === 'ENCODING_INVALID') fault = failure.message;
        }
      };
      void Promise.all(holders.map(ask)).then(() => resolve());
    });
    if (answers.length === 0)
      throw (
        failure ?? new FreeholdError('PEER_UNREACHABLE', 'No member that holds the horizon is connected.')
      );
    const merged = merge(answers, stretch.limit);
    return { ...merged, fault: merged.fault ?? fault };
  }

  async #ask(holder: PeerId, stretch: Stretch, holders: number): Promise<Listing> {
    const { customer, clock, allowance } = this.#contract;
    const listing = await customer.ask(holder, this.#call, stretch, {
      deadlineMs: READ_DEADLINE_MS,
      isAlone: true,
    });
    // Within the customer's quota, and well within what each of its members allows.
    const perSecond = Math.min(READS_PER_WAKE * allowance.perSecond, (holders * TIMERS_PER_SECOND * 3) / 4);
    const costMs = (1000 * listing.timers.length) / perSecond;
    this.#notBeforeMs = Math.max(this.#notBeforeMs, clock.monotonicMs()) + costMs;

    const malformed = (why: string): FreeholdError => new FreeholdError('ENCODING_INVALID', why);
    if (listing.timers.length > stretch.limit) throw malformed('There are more than were asked for.');
    for (const [index, timer] of listing.timers.entries()) {
      if (timer.dueAtMs > stretch.untilMs || (stretch.after && compareTimers(timer, stretch.after) <= 0))
        throw malformed('One is outside the stretch that was asked for.');
      if (compareTimers(timer, listing.timers[index - 1] ?? timer) < 0)
        throw malformed('They are out of order.');
      if (customer.member(toHex(timer.executor))?.role !== 'executor')
        throw malformed('One names no executor of the circle.');
    }
    return listing;
  }
}

/** Complete only as far as the shortest of the answers that were cut off. */
function merge(answers: Listing[], limit: number): Merged {
  const [next = null] = answers
    .flatMap(({ timers }) => (timers.length === limit ? timers.slice(-1) : []))
    .sort(compareTimers);
  const timers = answers
    .flatMap((answer) => answer.timers)
    .filter((timer) => !next || compareTimers(timer, next) <= 0)
    .sort((a, b) => compareTimers(a, b) || Buffer.compare(a.executor, b.executor))
    .filter((timer, index, all) => {
      const before = all[index - 1];
      return (
        !before || compareTimers(timer, before) !== 0 || Buffer.compare(timer.executor, before.executor) !== 0
      );
    });
  const later = answers.flatMap(({ laterAtMs }) => laterAtMs ?? []);
  return {
    timers,
    next,
    laterAtMs: later.length > 0 ? Math.min(...later) : null,
    pending: Math.max(...answers.map(({ pending }) => pending)),
    fault: answers.find(({ fault }) => fault)?.fault ?? null,
  };
}
