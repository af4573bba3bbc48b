import {
  CHALLENGE,
  type Listing,
  MAX_CHALLENGES_PER_CALL,
  OVERDUE,
} from '../../core/coordination/wake/calls.ts';
import { messageOf } from '../../core/node/errors.ts';
import { Pacer } from '../../core/node/pacer.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { DAY_MS, type Timer } from '../../core/protocol/timer.ts';
import type { Bell } from './bell.ts';
import type { Contract } from './contract.ts';
import { Listings } from './listings.ts';
import type { Webhook } from './webhook.ts';

const MIN_PAUSE_MS = 200;
const IDLE_MS = 5000;
const CHALLENGE_EVERY_MS = 1000;
/** Members redial within a second, so until then an executor that is not linked may only be slower than a witness. */
const SETTLE_IN_MS = 1500;
/** An executor that has answered gets this many graces to record that the timer is over. */
const GRACES_FOR_AN_ANSWER = 4;
const MIN_PATIENCE_MS = 2000;
/** A long backlog is gone through for at most a fifth of the time, since each pass rings it all again. */
const REST_PER_PASS = 4;

export interface ArrearsParts {
  contract: Contract;
  webhook: Webhook;
  bellOf(executor: PeerId): Bell;
  /** Whether the bells have room for another page of timers that are due. */
  hasRoom(): boolean;
  /** The earliest due time that is remembered. */
  nextDueAtMs(): number;
}

/**
 * Asks what is overdue, rings it, and goes further where that does not help. It keeps no record of any timer, so the
 * first pass after a start is like every other.
 */
export class Arrears {
  readonly #parts: ArrearsParts;
  readonly #listings: Listings;
  readonly #sweeps: Pacer;
  readonly #settledAtMs: number;
  /** The pass that is under way. */
  #pass: { after: Timer; beganAtMs: number } | undefined;
  #challengedAtMs = -Infinity;
  /** Moves on with each challenge, so that runs which nobody can serve do not keep the others from their turn. */
  #turn = 0;

  constructor(parts: ArrearsParts) {
    const { contract } = parts;
    this.#parts = parts;
    this.#listings = new Listings(contract, OVERDUE);
    this.#settledAtMs = contract.clock.monotonicMs() + SETTLE_IN_MS;
    this.#sweeps = new Pacer(contract.clock, MIN_PAUSE_MS, () =>
      this.#sweep().catch((error: unknown) => {
        contract.report('arrears', messageOf(error));
        this.#callBlindly();
        return CHALLENGE_EVERY_MS;
      }),
    );
  }

  get #patienceMs(): number {
    return Math.max(GRACES_FOR_AN_ANSWER * this.#parts.contract.terms.graceMs, MIN_PATIENCE_MS);
  }

  sweepNow(): void {
    this.#sweeps.within(0);
  }

  /** For a wake that was answered, which does not yet mean that it was served. */
  sweepLater(): void {
    this.#sweeps.within(this.#patienceMs);
  }

  close(): void {
    this.#sweeps.close();
  }

  async #sweep(): Promise<number> {
    const { contract, webhook } = this.#parts;
    const { customer, clock, terms } = contract;
    const beganAtMs = this.#pass?.beganAtMs ?? clock.monotonicMs();
    const isFirstPage = !this.#pass;
    if (!this.#parts.hasRoom()) return MIN_PAUSE_MS;
    const { timers, next, fault } = await this.#listings.read(this.#pass?.after ?? null, clock.wallMs());
    contract.report('arrears', fault);
    this.#pass = next ? { after: next, beganAtMs } : undefined;
    // What has been served elsewhere is let go, or an executor that never returns would leave a backlog for ever.
    for (const executor of isFirstPage
      ? customer.roster.members.filter(({ role }) => role === 'executor')
      : []) {
      const bell = this.#parts.bellOf(toHex(executor.key));
      if (!bell.isLinked)
        bell.keepForReturn(timers.filter((timer) => sameBytes(timer.executor, executor.key)));
    }
    if (isFirstPage && timers.length === 0) {
      webhook.rest();
      return IDLE_MS;
    }
    this.#pursue(timers);
    if (next) return 0;
    const restMs = isFirstPage ? 0 : REST_PER_PASS * (clock.monotonicMs() - beganAtMs);
    return Math.max(Math.min(terms.graceMs, CHALLENGE_EVERY_MS), restMs);
  }

  #pursue(timers: Listing['timers']): void {
    const { contract, webhook } = this.#parts;
    const { customer, clock, terms } = contract;
    const nowMs = clock.wallMs();
    const hasExecutor = customer.linkedIn('executor').length > 0;
    const unserved: Timer[] = [];
    let unattended: Timer | undefined;
    for (const timer of timers) {
      const bell = this.#parts.bellOf(toHex(timer.executor));
      const [overdueMs, hasAnswered] = [nowMs - timer.dueAtMs, bell.hasAnswered(timer)];
      if (!hasAnswered && bell.isLinked) bell.add(timer);
      if (bell.isSilent ? overdueMs >= terms.graceMs : hasAnswered && overdueMs >= this.#patienceMs)
        unserved.push(timer);
      // A standby that is running gets its chance first.
      if (bell.isSilent && (!hasExecutor || overdueMs >= this.#patienceMs)) unattended ??= timer;
    }
    if (clock.monotonicMs() < this.#settledAtMs) return;
    if (unattended) webhook.call(unattended.dueAtMs);
    // With no executor running, there is nobody to give a run to.
    if (unserved.length > 0 && hasExecutor) this.#challenge(unserved);
  }

  #challenge(unserved: Timer[]): void {
    const { customer, clock, vendor } = this.#parts.contract;
    if (clock.monotonicMs() < this.#challengedAtMs + CHALLENGE_EVERY_MS) return;
    this.#challengedAtMs = clock.monotonicMs();
    const start = (this.#turn++ * MAX_CHALLENGES_PER_CALL) % unserved.length;
    const chosen = [...unserved.slice(start), ...unserved.slice(0, start)].slice(0, MAX_CHALLENGES_PER_CALL);
    for (const witness of customer.linkedIn('witness')) {
      customer.ask(witness, CHALLENGE, chosen, { isAlone: true }).then(
        (verdicts) => verdicts.forEach((verdict) => vendor.metrics.challenges.inc({ verdict })),
        () => vendor.metrics.challenges.inc({ verdict: 'unanswered' }, chosen.length),
      );
    }
  }

  /** With nobody to ask, the last time that was heard of is the best there is. A customer that has left is let go. */
  #callBlindly(): void {
    const { contract, webhook } = this.#parts;
    const dueAtMs = this.#parts.nextDueAtMs();
    const overdueMs = contract.clock.wallMs() - dueAtMs;
    if (overdueMs < 0 && overdueMs > -Infinity) this.#sweeps.within(-overdueMs);
    if (overdueMs >= 0 && overdueMs < DAY_MS && contract.customer.linkedIn('executor').length === 0)
      webhook.call(dueAtMs);
  }
}
