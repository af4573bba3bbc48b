import type { Customer } from '../../core/coordination/vendors/customer.ts';
import { shortened, wakeTerms, type WakeTerms } from '../../core/coordination/wake/calls.ts';
import { Allowance } from '../../core/node/allowance.ts';
import type { Clock } from '../../core/node/clock.ts';
import type { Logger } from '../../core/node/node.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { decode } from '../../core/protocol/codec.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import type { WakeMetrics } from './metrics.ts';
import type { ReceiptBook } from './receipt-book.ts';
import type { WebhookTargets } from './webhook-targets.ts';

const MIN_GRACE_MS = LIVENESS_PROFILES.lan.graceMs;
const MAX_GRACE_MS = 60_000;
/** A customer whose fault comes and goes must not fill the log. */
const LOG_EVERY_MS = 10_000;

type Topic = 'horizon' | 'arrears' | 'quota' | 'receipts' | 'webhook';

/** What all of a vendor's customers share. */
export interface Vendor {
  log: Logger;
  metrics: WakeMetrics;
  book: ReceiptBook;
  targets: WebhookTargets;
}

/** The terms on which one customer is served, and what keeps it from being served in full. */
export class Contract {
  readonly customer: Customer;
  readonly vendor: Vendor;
  readonly clock: Clock;
  readonly circle: string;
  /** Wakes that the customer may still have. Its rate is the quota. */
  readonly allowance: Allowance;
  /** The name under which this service was hired. */
  name = '';
  terms: WakeTerms = { graceMs: MAX_GRACE_MS, webhook: null };
  readonly #problems = new Map<Topic, string>();
  #termsBytes: Uint8Array | undefined;
  #loggedAtMs = -Infinity;

  constructor(customer: Customer, vendor: Vendor, wakesPerSecond: number) {
    this.customer = customer;
    this.vendor = vendor;
    this.clock = customer.clock;
    this.circle = toHex(customer.id);
    this.allowance = new Allowance(customer.clock, wakesPerSecond);
  }

  get problem(): string | null {
    return shortened([...this.#problems.values()].join(' ')) || null;
  }

  /** Takes the terms of the customer's engagement, which its admission has decoded once. True if they are new. */
  renew(): boolean {
    const [engagement] = this.customer.engagements.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    if (!engagement || engagement.terms === this.#termsBytes) return false;
    const { graceMs, webhook } = decode(wakeTerms, (this.#termsBytes = engagement.terms));
    this.name = engagement.name;
    this.terms = { graceMs: Math.min(Math.max(graceMs, MIN_GRACE_MS), MAX_GRACE_MS), webhook };
    return true;
  }

  /** Null says that the problem has passed. */
  report(topic: Topic, reason: string | null): void {
    if (!reason) return void this.#problems.delete(topic);
    const nowMs = this.clock.monotonicMs();
    if (!this.#problems.has(topic) && nowMs >= this.#loggedAtMs + LOG_EVERY_MS) {
      this.vendor.log.warn(
        { customer: this.circle, reason: shortened(reason) },
        'A customer is not served in full.',
      );
      this.#loggedAtMs = nowMs;
    }
    this.#problems.set(topic, reason);
  }
}
