import { type Duplex, Writable } from 'node:stream';
import type Autobase from 'autobase';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { PeerId, Tunnels } from '../../../core/node/peers.ts';

export const PURPOSE = 'ledger';
/** A witness refuses until it has opened its own ledger, and knows the roster that names the other. */
const FIRST_RETRY_MS = 20;
const MAX_RETRY_MS = 500;
const MAX_HELD_BYTES = 1024 * 1024;

export interface ReplicationParts {
  base: Autobase;
  circle: Circle;
  tunnels: Tunnels;
  /** Resolves once every block that this witness has written so far is on its disk. */
  ownBlocksSynced: () => Promise<void>;
  onWitness: () => void;
}

/** One tunnel to each other witness that is connected. The one with the lower key opens it. */
export class Replication {
  readonly #parts: ReplicationParts;
  readonly #tunnels = new Map<PeerId, Duplex>();
  readonly #answering = new WeakSet<Duplex>();
  readonly #review = (): void => this.#openMissing();
  #retryMs = FIRST_RETRY_MS;
  #cancelRetry: (() => void) | undefined;
  #isClosed = false;

  constructor(parts: ReplicationParts) {
    this.#parts = parts;
  }

  /** Those that have taken up their tunnel. */
  get witnesses(): PeerId[] {
    return [...this.#tunnels].filter(([, tunnel]) => this.#answering.has(tunnel)).map(([witness]) => witness);
  }

  start(): void {
    const { circle, tunnels } = this.#parts;
    tunnels.accept(PURPOSE, (from, tunnel) => {
      const role = circle.member(from)?.role;
      if (role === 'witness' && !this.#isClosed) return this.#replicate(from, tunnel, false);
      // A stranger may be a witness of a roster that has not arrived here yet.
      if (role && role !== 'witness') circle.peers.dropped(from, 'NOT_A_MEMBER');
      tunnel.destroy();
    });
    circle.on('change', this.#review);
    this.#review();
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelRetry?.();
    this.#parts.circle.off('change', this.#review);
    for (const tunnel of this.#tunnels.values()) tunnel.destroy();
  }

  #openMissing(): void {
    const { circle, tunnels } = this.#parts;
    for (const [witness, tunnel] of this.#tunnels) if (!circle.member(witness)) tunnel.destroy();
    for (const witness of circle.witnesses) {
      if (witness <= circle.self || this.#tunnels.has(witness) || !circle.isConnected(witness)) continue;
      try {
        this.#replicate(witness, tunnels.open(witness, PURPOSE), true);
      } catch (error) {
        circle.note('Opening a tunnel to a witness', error);
        this.#retryLater();
      }
    }
  }

  #retryLater(): void {
    if (this.#cancelRetry || this.#isClosed) return;
    this.#cancelRetry = this.#parts.circle.clock.after(this.#retryMs, () => {
      this.#cancelRetry = undefined;
      this.#openMissing();
    });
    this.#retryMs = Math.min(2 * this.#retryMs, MAX_RETRY_MS);
  }

  #replicate(witness: PeerId, tunnel: Duplex, isOpener: boolean): void {
    const { base, ownBlocksSynced, onWitness } = this.#parts;
    this.#tunnels.get(witness)?.destroy();
    this.#tunnels.set(witness, tunnel);
    // The swarm has a heartbeat of its own.
    const stream = base.replicate(isOpener, { keepAlive: false });
    const held = heldUntil(ownBlocksSynced, tunnel);
    const ends = [stream, held, tunnel];
    const end = (): void => {
      for (const each of ends) each.destroy();
      if (this.#tunnels.get(witness) !== tunnel) return;
      this.#tunnels.delete(witness);
      this.#retryLater();
    };
    for (const each of ends) each.on('error', end).on('close', end);
    stream.pipe(held);
    tunnel.pipe(stream);
    tunnel.once('data', () => {
      this.#answering.add(tunnel);
      onWitness();
    });
  }
}

/** A writer that announced a block, and lost it in a power cut, would fork its core with the next. */
function heldUntil(synced: () => Promise<void>, tunnel: Duplex): Writable {
  return new Writable({
    highWaterMark: MAX_HELD_BYTES,
    writev(chunks: { chunk: Uint8Array }[], done): void {
      synced().then(() => tunnel.write(Buffer.concat(chunks.map(({ chunk }) => chunk)), done), done);
    },
  });
}
