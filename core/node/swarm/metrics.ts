import { Counter, Gauge, type Registry } from 'prom-client';

const DROPPED = 'freehold_peer_messages_dropped_total';
const CONNECTED = 'freehold_peers_connected';
const RELAYED = 'freehold_peers_relayed';
const MAX_REASONS = 64;

/** A process may serve many circles, whose swarms then share these. */
export class SwarmMetrics {
  readonly connected: Gauge;
  readonly relayed: Gauge;
  readonly #dropped: Counter<'reason'>;
  readonly #reasons = new Set<string>();

  constructor(registry: Registry) {
    const registers = [registry];
    const gauge = (name: string, help: string): Gauge =>
      (registry.getSingleMetric(name) as Gauge | undefined) ?? new Gauge({ name, help, registers });
    this.connected = gauge(CONNECTED, 'Members and vendors with a connection.');
    this.relayed = gauge(RELAYED, 'Members whose connection goes through a relay.');
    this.#dropped =
      (registry.getSingleMetric(DROPPED) as Counter<'reason'> | undefined) ??
      new Counter({
        name: DROPPED,
        help: 'Messages from peers that were forged, replayed, oversized, malformed or unsolicited.',
        labelNames: ['reason'],
        registers,
      });
  }

  countDropped(reason: string): void {
    if (this.#reasons.size < MAX_REASONS && /^[\w .-]{1,64}$/.test(reason)) this.#reasons.add(reason);
    this.#dropped.inc({ reason: this.#reasons.has(reason) ? reason : 'OTHER' });
  }
}
