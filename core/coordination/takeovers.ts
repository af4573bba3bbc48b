import { rowsOf } from '../journal/disk.ts';
import type { Table } from '../journal/tables.ts';
import { pause } from '../node/clock.ts';
import type { PeerId } from '../node/peers.ts';
import { Turns } from '../node/turns.ts';
import { type Basis, HANDOFF, isBasisFor } from '../protocol/basis.ts';
import { compareBytes, fromHex, sameBytes, toHex, toUtf8 } from '../protocol/bytes.ts';
import { isEligible } from '../protocol/charter.ts';
import { struct, versioned } from '../protocol/codec.ts';
import { charterIn, type Credentials, type Dossier, tenureIn } from '../protocol/dossier.ts';
import { digest } from '../protocol/hash.ts';
import type { Circle } from './circle.ts';
import { succeed, type SuccessionParts } from './succession.ts';

const RUNS_AT_ONCE = 256;
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 2000;

export const DISMISSAL: Basis = { type: 'dismissal' };

/** Decides when this executor tries to succeed to a run, and goes on trying until someone has. */
export class Takeovers {
  readonly #parts: SuccessionParts;
  readonly #circle: Circle;
  /** The runs whose epoch is sealed, so that none is left open by a restart. */
  readonly #sealed: Table<object>;
  readonly #pursuits = new Map<string, { epoch: number; done: Promise<void>; hurry(): void }>();
  readonly #turns = new Turns(RUNS_AT_ONCE);
  #isPaused = false;

  constructor(parts: SuccessionParts) {
    this.#parts = parts;
    this.#circle = parts.circle;
    this.#sealed = parts.circle.disk.table('sealed-runs', versioned('sealed run', 1, struct({})));
    parts.holder.archive.on('expired', (was) => was.sealed && this.#sealed.delete(was.signed.header.runId));
    parts.holder.archive.on('change', (now, before) => {
      const { runId } = now.signed.header;
      if (before?.sealed && !now.sealed) this.#sealed.delete(runId);
      if (!now.sealed || before?.sealed) return;
      this.#sealed.put(runId, {});
      this.#finishSealed(now, now.sealed);
    });
  }

  async resume(): Promise<void> {
    for await (const { key } of rowsOf(this.#sealed)) {
      const dossier = await this.#parts.holder.archive.get(key);
      if (dossier?.sealed) this.#finishSealed(dossier, dossier.sealed);
    }
  }

  /** For an executor that is about to stop. */
  pause(): void {
    this.#isPaused = true;
  }

  /** The word of this executor that it gives the epoch up. */
  handoffOf(run: Credentials): Basis {
    return { type: 'handoff', signature: HANDOFF.sign(tenureIn(run).id, this.#circle.keyPair) };
  }

  /** The executors that may take a run from its leader, in the order in which they should try. */
  standbysFor(dossier: Dossier): PeerId[] {
    const circle = this.#circle;
    const charter = charterIn(dossier);
    const leader = toHex(tenureIn(dossier).executor);
    const rank = (peer: PeerId): Uint8Array => digest('standby rank', fromHex(peer), toUtf8(charter.runId));
    return circle
      .membersIn('executor')
      .filter(
        (peer) =>
          peer !== leader && circle.isConnected(peer) && isEligible(fromHex(peer), charter, circle.roster),
      )
      .sort((a, b) => compareBytes(rank(a), rank(b)));
  }

  /** Waits its turn among the standbys, so that they share the runs out and seldom race. */
  inTurn(dossier: Dossier, basis: Basis, firstTurn = 0): Promise<void> {
    const turn = firstTurn + Math.max(0, this.standbysFor(dossier).indexOf(this.#circle.self));
    return this.pursue(dossier, basis, turn * dossier.signed.header.policy.liveness.windowMs);
  }

  /** Resolves when the epoch is over, or when it is unsealed and this node has given up on it. Never rejects. */
  pursue(dossier: Dossier, basis: Basis, delayMs = 0): Promise<void> {
    const { runId, epoch } = tenureIn(dossier).id;
    const current = this.#pursuits.get(runId);
    if (current?.epoch === epoch) {
      if (delayMs === 0) current.hurry();
      return current.done;
    }
    let hurry = (): void => undefined;
    const due = new Promise<void>((resolve) => {
      hurry = resolve;
      this.#circle.clock.after(delayMs, resolve);
    });
    const done: Promise<void> = due
      .then(() => this.#pursue(runId, epoch, basis))
      .catch((error: unknown) => this.#circle.note('A takeover', error))
      .finally(() => this.#pursuits.get(runId)?.done === done && this.#pursuits.delete(runId));
    this.#pursuits.set(runId, { epoch, done, hurry });
    return done;
  }

  /** Whoever had it sealed is most likely at work on it, and gets a window's head start. */
  #finishSealed(dossier: Dossier, basis: Basis): void {
    const { id, executor } = tenureIn(dossier);
    const isOurs = sameBytes(executor, this.#circle.keyPair.publicKey);
    if (this.#pursuits.get(id.runId)?.epoch === id.epoch) return;
    void this.inTurn(dossier, basis, isOurs && basis.type !== 'handoff' ? 0 : 1);
  }

  async #pursue(runId: string, epoch: number, given: Basis): Promise<void> {
    const { circle, holder, heir } = this.#parts;
    for (let tries = 0; !circle.isClosed && !this.#isPaused; tries++) {
      const dossier = await holder.archive.get(runId);
      if (!dossier || tenureIn(dossier).id.epoch !== epoch) return;
      const tenure = tenureIn(dossier);
      const charter = charterIn(dossier);
      const isOurs = sameBytes(tenure.executor, circle.keyPair.publicKey);
      const applies = (basis: Basis | null): basis is Basis =>
        basis !== null && isBasisFor(tenure, charter, basis, circle.roster);
      const basis = [given, dossier.sealed, isOurs ? this.handoffOf(dossier) : DISMISSAL].find(applies);
      const isWanted =
        isOurs || dossier.sealed !== null || given.type !== 'timeout' || (tries === 0 && !dossier.ending);
      if (!basis || !isWanted || !isEligible(circle.keyPair.publicKey, charter, circle.roster)) return;
      try {
        if (isOurs || (await heir.canInherit(dossier)))
          return await this.#turns.run(() => succeed(this.#parts, dossier, basis, tries > 0));
        if (!dossier.sealed) return;
      } catch (error) {
        circle.note(`Taking over ${runId}`, error);
      }
      await pause(
        circle.clock,
        Math.min(FIRST_RETRY_MS * 2 ** tries, MAX_RETRY_MS) * (1 + circle.clock.random()),
      );
    }
  }
}
