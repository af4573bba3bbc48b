import {
  AHEAD,
  LOOKAHEAD_MS,
  MAX_TIMERS_PER_READ,
  NEWS,
  NEWS_MS,
  RECEIPTS,
} from '../../core/coordination/wake/calls.ts';
import { Allowance } from '../../core/node/allowance.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { Pacer } from '../../core/node/pacer.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Infer } from '../../core/protocol/codec.ts';
import { dayOf, justBefore, type Timer } from '../../core/protocol/timer.ts';
import { TALLY_DAYS } from '../../core/protocol/wake-receipt.ts';
import { Arrears } from './arrears.ts';
import { Bell } from './bell.ts';
import type { Contract } from './contract.ts';
import { Listings } from './listings.ts';
import { Webhook } from './webhook.ts';

const MIN_PAUSE_MS = 100;
/** Under half the lookahead, so that one read may fail and no timer be late for it. */
const READ_EVERY_MS = 4000;
const RETRY_MS = 1000;
/** A fresh reading of the horizon begins this far back, and so overlaps the arrears. */
const OVERLAP_MS = 1000;
const RECEIPTS_EVERY_MS = 60_000;
const RECEIPTS_DEADLINE_MS = 3000;
const NEWS_PER_SECOND = 10_000;
const NEWS_CALL_COST = 16;

/** One customer: the next few seconds of its horizon, and a bell for each of its executors. */
export class Account {
  readonly contract: Contract;
  /** How many timers its horizons hold, by its own word. */
  pending = 0;
  readonly #shareOfMemory: () => number;
  readonly #bells = new Map<PeerId, Bell>();
  readonly #webhook: Webhook;
  readonly #arrears: Arrears;
  readonly #horizon: Listings;
  readonly #reads: Pacer;
  readonly #collections: Pacer;
  readonly #news: Allowance;
  /** The day from which each executor's receipts are still to be asked for. */
  readonly #collectedUntil = new Map<PeerId, number>();
  /** How far the horizon has been read. Undefined starts again from now. */
  #cursor: { after: Timer } | undefined;
  #laterAtMs = Infinity;

  constructor(contract: Contract, shareOfMemory: () => number) {
    const { customer, clock } = contract;
    this.contract = contract;
    this.#shareOfMemory = shareOfMemory;
    this.#webhook = new Webhook(contract);
    this.#horizon = new Listings(contract, AHEAD);
    this.#news = new Allowance(clock, NEWS_PER_SECOND);
    this.#arrears = new Arrears({
      contract,
      webhook: this.#webhook,
      bellOf: (executor) => this.#bellOf(executor),
      hasRoom: () => this.#sum(({ isSilent, backlog }) => (isSilent ? 0 : backlog)) < MAX_TIMERS_PER_READ,
      nextDueAtMs: () => this.nextDueAtMs,
    });
    this.#reads = new Pacer(clock, MIN_PAUSE_MS, () =>
      this.#readAhead().catch((error: unknown) => {
        contract.report('horizon', messageOf(error));
        return RETRY_MS;
      }),
    );
    this.#collections = new Pacer(clock, RETRY_MS, () =>
      this.collectReceipts().then(() => RECEIPTS_EVERY_MS),
    );
    customer.on('change', this.#review);
    this.#review();
  }

  get held(): number {
    return this.#sum(({ size }) => size);
  }

  get backlog(): number {
    return this.#sum(({ backlog }) => backlog);
  }

  /** What waits for an executor that is gone for good does not count, or nothing else would ever be next. */
  get nextDueAtMs(): number {
    const isAlone = this.contract.customer.linked.size === 0;
    const bells = [...this.#bells.values()].filter(({ isSilent }) => isAlone || !isSilent);
    return Math.min(this.#laterAtMs, ...bells.map(({ nextAtMs }) => nextAtMs));
  }

  async standing(): Promise<string | null> {
    await this.#webhook.checks.latest;
    return this.contract.problem;
  }

  /** What does not fit is left for the arrears. */
  takeNews(from: PeerId, { timers, laterAtMs }: Infer<typeof NEWS.request>): void {
    const { customer, clock } = this.contract;
    const cost = NEWS_CALL_COST + timers.length;
    if (customer.member(from)?.role !== 'executor' || !this.#news.takeAll(cost))
      throw new FreeholdError('LIMIT_EXCEEDED', 'This is more news than the service takes from that member.');
    const nearMs = clock.wallMs() + 2 * NEWS_MS;
    for (const timer of timers.filter(({ dueAtMs }) => dueAtMs <= nearMs).slice(0, Math.max(0, this.#room)))
      this.#bellOf(from).add(timer);
    this.#laterAtMs = Math.min(this.#laterAtMs, laterAtMs ?? Infinity);
  }

  /** Brings the totals that no ring has brought: misses, lost answers, and all that an empty disk lacks. Never rejects. */
  async collectReceipts(): Promise<void> {
    const { contract } = this;
    const { customer, clock, vendor } = contract;
    const today = dayOf(clock.wallMs());
    const collect = async (executor: PeerId): Promise<void> => {
      const firstDay = this.#collectedUntil.get(executor) ?? today - TALLY_DAYS;
      const receipts = await customer.ask(executor, RECEIPTS, firstDay, {
        deadlineMs: RECEIPTS_DEADLINE_MS,
        isAlone: true,
      });
      vendor.book.take(contract, executor, receipts.slice(0, today - firstDay + 2));
      this.#collectedUntil.set(executor, today - 1);
    };
    await Promise.allSettled(customer.linkedIn('executor').map(collect));
  }

  close(): void {
    this.contract.customer.off('change', this.#review);
    for (const part of [this.#arrears, this.#reads, this.#collections, ...this.#bells.values()]) part.close();
  }

  /** A link has come or gone, and news may have been lost with it. */
  readonly #review = (): void => {
    if (this.contract.renew()) void this.#webhook.checks.request();
    this.#cursor = undefined;
    this.#arrears.sweepNow();
    this.#reads.within(0);
    this.#collections.within(RETRY_MS);
    for (const bell of this.#bells.values()) bell.review();
  };

  /** It holds what its quota could ring in the time that it looks ahead. */
  get #room(): number {
    return Math.min((this.contract.allowance.perSecond * NEWS_MS) / 1000, this.#shareOfMemory()) - this.held;
  }

  #sum(of: (bell: Bell) => number): number {
    return [...this.#bells.values()].reduce((sum, bell) => sum + of(bell), 0);
  }

  #bellOf(executor: PeerId): Bell {
    const bell =
      this.#bells.get(executor) ??
      new Bell(this.contract, executor, {
        onAnswer: () => this.#arrears.sweepLater(),
        onSilence: () => this.#arrears.sweepNow(),
      });
    this.#bells.set(executor, bell);
    return bell;
  }

  async #readAhead(): Promise<number> {
    const { contract } = this;
    const { clock, allowance } = contract;
    if (this.#room <= 0) {
      contract.report(
        'horizon',
        `The horizon has more timers in the next seconds than the quota of ${allowance.perSecond} a second can ring.`,
      );
      return RETRY_MS;
    }
    const [fromMs, untilMs] = [clock.wallMs() - OVERLAP_MS, clock.wallMs() + LOOKAHEAD_MS];
    const cursor = (this.#cursor ??= { after: justBefore(fromMs) });
    // What has slipped into the past belongs to the arrears, and a clock that was set back must not hide anything.
    if (cursor.after.dueAtMs < fromMs || cursor.after.dueAtMs > untilMs + 1)
      cursor.after = justBefore(fromMs);
    const { timers, next, laterAtMs, pending, fault } = await this.#horizon.read(cursor.after, untilMs);
    contract.report('horizon', fault);
    for (const timer of timers) {
      const bell = this.#bellOf(toHex(timer.executor));
      if (!bell.hasAnswered(timer)) bell.add(timer);
    }
    cursor.after = next ?? justBefore(untilMs + 1);
    this.#laterAtMs = next?.dueAtMs ?? laterAtMs ?? Infinity;
    this.pending = pending;
    // Spread out, so that customers who arrived together are not read together for ever.
    return next ? 0 : READ_EVERY_MS * (1 - clock.random() / 2);
  }
}
