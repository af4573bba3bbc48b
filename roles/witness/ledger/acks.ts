import type Autobase from 'autobase';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import { signersOf } from './indexers.ts';

const MIN_TURN_MS = 10;
/** A turn is this many times as long as an acknowledgment takes here, so it grows on a busy machine. */
const TURN_PER_ACK = 3;
/** However many updates come meanwhile. */
const MAX_WAIT_MS = 2000;

// These count within one stall, which ends when something becomes final or a witness connects.
const PROMPT_ACKS = 4;
const MAX_ACKS_WITHOUT_QUORUM = 8;
const FIRST_NUDGE_MS = 250;
const MAX_NUDGE_MS = 4000;
const MAX_NUDGES = 32;

/**
 * Finality takes a chain of acknowledgments, which Autobase by itself spreads over many seconds. Witnesses that all
 * answer each update at once make rival heads instead, and can do so for ever. So they take turns: the next in a
 * ring answers at once, and the others only if it does not. If all fall silent too early, one nudges unasked.
 */
export class Acks {
  readonly #base: Autobase;
  readonly #circle: Circle;
  readonly #reachable: () => PeerId[];
  readonly #acking = new Rounds(() => this.#ack());
  #progress = '';
  #stall = { acks: 0, nudges: 0 };
  #ackMs = 0;
  #waitingSinceMs: number | undefined;
  #cancelAck: (() => void) | undefined;
  #cancelNudge: (() => void) | undefined;
  #isClosed = false;

  /** `reachable` names the other witnesses that this one replicates with. */
  constructor(base: Autobase, circle: Circle, reachable: () => PeerId[]) {
    this.#base = base;
    this.#circle = circle;
    this.#reachable = reachable;
  }

  onUpdate(): void {
    if (this.#isClosed) return;
    const progress = `${this.#base.view.signedLength} ${signersOf(this.#base).length}`;
    if (progress !== this.#progress) this.#stall = { acks: 0, nudges: 0 };
    this.#progress = progress;
    this.#awaitTurn();
    this.#awaitSilence();
  }

  onWitness(): void {
    this.#progress = '';
    this.onUpdate();
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelAck?.();
    this.#cancelNudge?.();
  }

  get #isUnsettled(): boolean {
    const { view, system } = this.#base;
    return (
      view.signedLength < view.length ||
      (system !== null && system.indexers.length !== signersOf(this.#base).length)
    );
  }

  get #hasQuorum(): boolean {
    return 1 + this.#reachable().length >= finalityQuorum(signersOf(this.#base).length);
  }

  /** The turn passes from the author of a lone head to the next in the ring. Rival heads are the first's to join. */
  get #turnsAhead(): number {
    const circle = this.#circle;
    const writerOf = (witness: PeerId): string => toHex(circle.member(witness)?.writer ?? new Uint8Array());
    const ring = [circle.self, ...this.#reachable()].map(writerOf).sort();
    const [head, rival] = this.#base.heads();
    const next = head && !rival ? ring.indexOf(toHex(head.key)) + 1 : 0;
    return (ring.indexOf(writerOf(circle.self)) - next + ring.length) % ring.length;
  }

  get #turnMs(): number {
    return Math.max(MIN_TURN_MS, TURN_PER_ACK * this.#ackMs);
  }

  #awaitTurn(): void {
    const { clock } = this.#circle;
    // Turns may be too short for the network, or witnesses may see different rings. Chance then parts them.
    const late = Math.min(this.#stall.acks - PROMPT_ACKS, PROMPT_ACKS * 2);
    const turns = late < 0 ? this.#turnsAhead : (this.#turnsAhead + clock.random()) * 2 ** late;
    const nowMs = clock.monotonicMs();
    const leftMs = (this.#waitingSinceMs ??= nowMs) + MAX_WAIT_MS - nowMs;
    this.#cancelAck?.();
    this.#cancelAck = clock.after(Math.max(0, Math.min(turns * this.#turnMs, leftMs)), () => {
      this.#waitingSinceMs = undefined;
      this.#acking.request().catch((error: unknown) => this.#note(error));
    });
  }

  /** Autobase writes an acknowledgment only if it sees a use for one. */
  async #ack(): Promise<void> {
    const { clock } = this.#circle;
    const stall = this.#stall;
    if (this.#isClosed || (stall.acks >= MAX_ACKS_WITHOUT_QUORUM && !this.#hasQuorum)) return;
    const [{ length }, beganMs] = [this.#base.local, clock.monotonicMs()];
    await this.#base.ack();
    if (this.#base.local.length === length) return;
    stall.acks++;
    this.#ackMs = (this.#ackMs + clock.monotonicMs() - beganMs) / 2;
  }

  #awaitSilence(): void {
    this.#cancelNudge?.();
    const { nudges } = this.#stall;
    if (nudges >= MAX_NUDGES || !this.#isUnsettled) return;
    const silenceMs = Math.min(FIRST_NUDGE_MS * 2 ** nudges, MAX_NUDGE_MS);
    const turnsMs = Math.min((1 + this.#turnsAhead) * this.#turnMs, MAX_WAIT_MS);
    this.#cancelNudge = this.#circle.clock.after(silenceMs + turnsMs, () => this.#nudge());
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
