import { sameBytes } from '../../protocol/bytes.ts';
import type { Logger } from '../node.ts';
import type { PeerId } from '../peers.ts';
import { HEARTBEATS_PER_SILENCE, Link } from './link.ts';
import type { SwarmMetrics } from './metrics.ts';
import type { Services } from './services.ts';
import type { Wire } from './wire.ts';

export interface LinksParts {
  self: PeerId;
  services: Services;
  metrics: SwarmMetrics;
  log: Logger;
  silenceMs: number;
  max: number;
  dropped(from: PeerId, reason: string): void;
}

/** Who is connected, by which link. */
export class Links {
  readonly #parts: LinksParts;
  readonly #links = new Map<PeerId, Link>();
  readonly #listeners: ((peer: PeerId) => void)[] = [];
  readonly #pulse: NodeJS.Timeout;
  #peers: PeerId[] = [];

  constructor(parts: LinksParts) {
    this.#parts = parts;
    const beat = (): void => this.#links.forEach((link) => link.beat());
    this.#pulse = setInterval(beat, parts.silenceMs / HEARTBEATS_PER_SILENCE).unref();
  }

  /** The same array until the next change, which makes a new one. */
  get peers(): PeerId[] {
    return this.#peers;
  }

  to(peer: PeerId): Link | undefined {
    return this.#links.get(peer);
  }

  has(peer: PeerId, incarnation: Uint8Array): boolean {
    const link = this.#links.get(peer);
    return link !== undefined && sameBytes(link.incarnation, incarnation);
  }

  onChange(listener: (peer: PeerId) => void): void {
    this.#listeners.push(listener);
  }

  add(peer: PeerId, incarnation: Uint8Array, wire: Wire): void {
    const { self, services, metrics, log } = this.#parts;
    this.#links.get(peer)?.close('it connected anew');
    if (this.#links.size >= this.#parts.max) return wire.close();
    const drop = (reason: string): void => this.#parts.dropped(peer, reason);
    const onClose = (why: string): void => {
      this.#links.delete(peer);
      metrics.connected.dec();
      log.debug({ peer }, `A peer has gone: ${why}.`);
      this.#changed(peer);
    };
    this.#links.set(peer, new Link({ self, peer, incarnation, wire, services, drop, onClose }));
    metrics.connected.inc();
    log.debug({ peer }, 'A peer has connected.');
    this.#changed(peer);
  }

  async close(): Promise<void> {
    clearInterval(this.#pulse);
    await Promise.all([...this.#links.values()].map((link) => link.sayGoodbye()));
  }

  #changed(peer: PeerId): void {
    this.#peers = [...this.#links.keys()];
    for (const listener of this.#listeners) {
      try {
        listener(peer);
      } catch (error) {
        this.#parts.log.error({ err: error }, 'Noting a change of peers failed.');
      }
    }
  }
}
