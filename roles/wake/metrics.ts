import { Counter, Histogram, type Registry } from 'prom-client';
import { sampledGauge } from '../../core/node/gauge.ts';

/** What the gauges need of a customer. */
export interface Measured {
  pending: number;
  held: number;
  backlog: number;
  nextDueAtMs: number;
  contract: { problem: string | null };
}

/** No series names a customer, since /metrics needs no credential. */
export class WakeMetrics {
  readonly lateness: Histogram;
  readonly rings: Counter<'outcome'>;
  readonly webhooks: Counter<'outcome'>;
  readonly challenges: Counter<'verdict'>;

  constructor(registry: Registry, accounts: () => Measured[]) {
    const registers = [registry];
    const counter = <L extends string>(name: string, label: L, help: string): Counter<L> =>
      new Counter({ name: `freehold_wake_${name}_total`, help, labelNames: [label], registers });
    const gauge = (name: string, help: string, read: () => number): void =>
      sampledGauge(registry, `freehold_wake_${name}`, help, read);
    const sum = (of: (account: Measured) => number) => (): number =>
      accounts().reduce((total, each) => total + of(each), 0);

    this.lateness = new Histogram({
      name: 'freehold_wake_lateness_seconds',
      help: 'How late each wake arrived, as its executor countersigned it.',
      buckets: [0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 60],
      registers,
    });
    this.rings = counter('rings', 'outcome', 'Timers for which an executor was rung, by its answer.');
    this.webhooks = counter('webhooks', 'outcome', "Calls to customers' webhooks.");
    this.challenges = counter('challenges', 'verdict', 'Overdue timers put to a witness, by its answer.');
    gauge(
      'customers',
      'Circles that are being served.',
      sum(() => 1),
    );
    gauge(
      'impaired_customers',
      'Customers with a problem.',
      sum(({ contract }) => Number(contract.problem !== null)),
    );
    gauge(
      'pending_timers',
      "Timers in the customers' horizons, by their own word.",
      sum(({ pending }) => pending),
    );
    gauge(
      'held_timers',
      'Timers in memory.',
      sum(({ held }) => held),
    );
    gauge(
      'backlog',
      'Timers in memory that are due, and have no answer yet.',
      sum(({ backlog }) => backlog),
    );
    gauge('next_due_timestamp_seconds', 'When the next timer is due, or +Inf.', () =>
      Math.min(...accounts().map(({ nextDueAtMs }) => nextDueAtMs / 1000)),
    );
  }
}
