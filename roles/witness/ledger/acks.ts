import type Autobase from 'autobase';
import type { Circle } from '../../../core/coordination/circle.ts';
import { pause } from '../../../core/node/clock.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import { signersOf } from './indexers.ts';

// The counts are of one stall, which ends when something becomes final or a witness connects.
const EAGER_ACKS = 3;
const FIRST_HESITATION_MS = 20;
const MAX_HESITATION_MS = 1000;
const MAX_ACKS_WITHOUT_QUORUM = 8;
const FIRST_NUDGE_MS = 250;
const MAX_NUDGE_MS = 4000;
const MAX_NUDGES = 32;

/**
 * Finality takes rounds of acknowledgments, which Autobase by itself spreads over many seconds. Sending each at
 * once can fail in two ways. Witnesses that keep answering at the same moment never agree on an order, so they
 * begin to hesitate, at random. And all may fall silent too early, so silence is met with an unasked one, a nudge.
 */
export class Acks {
  readonly #base: Autobase;
  readonly #circle: Circle;
  readonly #reachable: () => number;
  readonly #acking = new Rounds(() => this.#ack());
  #progress = '';
  #stall = { acks: 0, nudges: 0 };
  #cancelNudge: (() => void) | undefined;
  #isClosed = false;

  /** `reachable` counts the other witnesses that this one replicates with. */
  constructor(base: Autobase, circle: Circle, reachable: () => number) {
    this.#base = base;
    this.#circle = circle;
    this.#reachable = reachable;
  }

  onUpdate(): void {
    if (this.#isClosed) return;
    const progress = `${this.#base.view.signedLength} ${signersOf(this.#base).length}`;
    if (progress !== this.#progress) this.#stall = { acks: 0, nudges: 0 };
    this.#progress = progress;
    this.#acking.request().catch((error: unknown) => this.#note(error));
    this.#awaitSilence();
  }

  onWitness(): void {
    this.#progress = '';
    this.onUpdate();
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelNudge?.();
  }

  get #isUnsettled(): boolean {
    const { view, system } = this.#base;
    return view.signedLength < view.length || (system?.indexers.length ?? 0) > signersOf(this.#base).length;
  }

  get #hasQuorum(): boolean {
    return 1 + this.#reachable() >= finalityQuorum(signersOf(this.#base).length);
  }

  async #ack(): Promise<void> {
    const { clock } = this.#circle;
    const late = this.#stall.acks - EAGER_ACKS;
    const longestMs = late < 0 ? 0 : Math.min(FIRST_HESITATION_MS * 2 ** late, MAX_HESITATION_MS);
    // Even with no hesitation, the updates of one turn of the event loop share an acknowledgment.
    await pause(clock, longestMs * clock.random());
    const stall = this.#stall;
    if (this.#isClosed || (stall.acks >= MAX_ACKS_WITHOUT_QUORUM && !this.#hasQuorum)) return;
    const { length } = this.#base.local;
    await this.#base.ack();
    if (this.#base.local.length > length) stall.acks++;
  }

  #awaitSilence(): void {
    this.#cancelNudge?.();
    const { nudges } = this.#stall;
    if (nudges >= MAX_NUDGES || !this.#isUnsettled) return;
    const { clock } = this.#circle;
    const delayMs = Math.min(FIRST_NUDGE_MS * 2 ** nudges, MAX_NUDGE_MS) * (1 + clock.random() / 2);
    this.#cancelNudge = clock.after(delayMs, () => this.#nudge());
  }

  #nudge(): void {
    if (!this.#hasQuorum || !this.#base.writable || !this.#isUnsettled) return;
    this.#stall.nudges++;
    this.#base.append(null).catch((error: unknown) => this.#note(error));
    this.#awaitSilence();
  }

  #note(error: unknown): void {
    if (!this.#isClosed) this.#circle.note('Acknowledging in the Autobase', error);
  }
}
