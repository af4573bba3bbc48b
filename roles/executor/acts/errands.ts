// An owner's side of a step that another party's leader has called: which of its executors runs it, and when.
import { answersPing } from '../../../core/coordination/lookout.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { type ActOf, matterOf } from '../../../core/protocol/acts/act.ts';
import { compareBytes, fromHex, toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import type { Dossier } from '../../../core/protocol/dossier.ts';
import { digest } from '../../../core/protocol/hash.ts';
import type { Policy } from '../../../core/protocol/manifest.ts';
import type { ErrandAttempt } from './errand-attempt.ts';
import { ErrandRunner, type RunnerParts } from './errand-runner.ts';

const MAX_WATCHED = 65_536;

export interface ErrandParts extends RunnerParts {
  concurrency: number;
}

export class Errands {
  readonly #parts: ErrandParts;
  readonly #runner: ErrandRunner;
  readonly #running = new Set<string>();
  /** Since when each errand has had nobody at work on it, as far as this executor can tell. */
  readonly #idleSinceMs = new Map<string, number>();

  constructor(parts: ErrandParts) {
    this.#parts = parts;
    this.#runner = new ErrandRunner(parts);
  }

  /** What answers the World calls of a delivery, if that is an attempt at an errand. */
  attemptOf(delivery: string | undefined): Pick<ErrandAttempt, 'answer'> | undefined {
    return this.#runner.attemptOf(delivery);
  }

  get size(): number {
    return this.#running.size;
  }

  /** Takes up those of the run's errands whose turn it is. Resolves with when to look again, if any is unfinished. */
  async review({ signed: { header } }: Dossier): Promise<number | undefined> {
    const { circle, docket, concurrency } = this.#parts;
    const open = await docket.errandsOf(header.runId, 2 * concurrency);
    const pings = new Map<PeerId, Promise<boolean>>();
    const { liveness } = header.policy;
    const isAlive = (peer: PeerId): Promise<boolean> => {
      if (!pings.has(peer)) pings.set(peer, answersPing(circle, peer, liveness.graceMs));
      return pings.get(peer) as Promise<boolean>;
    };
    for (const { act } of open)
      if (act.type === 'errand' && (await this.#isOurTurn(act, liveness, isAlive))) this.#begin(act);
    return open.length > 0 ? circle.clock.wallMs() + liveness.graceMs : undefined;
  }

  /**
   * The party's executors take turns a window apart, so that one which cannot run the step holds it up only so long.
   * A claim is left alone while its holder answers, however long the step takes.
   */
  async #isOurTurn(
    act: ActOf<'errand'>,
    { windowMs }: Policy['liveness'],
    isAlive: (peer: PeerId) => Promise<boolean>,
  ): Promise<boolean> {
    const { circle, party } = this.#parts;
    const matter = matterOf(act);
    const holder = act.claim && toHex(act.claim.signer);
    if (this.#running.has(matter) || holder === circle.self) return true;
    if (holder && circle.member(holder) && (await isAlive(holder))) {
      this.#idleSinceMs.delete(matter);
      return false;
    }

    const nowMs = circle.clock.monotonicMs();
    const sinceMs = this.#idleSinceMs.get(matter) ?? nowMs;
    if (!this.#idleSinceMs.has(matter)) this.#noteIdle(matter, nowMs);
    const rank = (peer: PeerId): Uint8Array => digest('standby rank', fromHex(peer), toUtf8(matter));
    const colleagues = circle
      .membersIn('executor')
      .filter(
        (peer) => circle.member(peer)?.party === party.name && peer !== holder && circle.isConnected(peer),
      )
      .sort((a, b) => compareBytes(rank(a), rank(b)));
    return nowMs - sinceMs >= (colleagues.indexOf(circle.self) + Number(holder !== null)) * windowMs;
  }

  #noteIdle(matter: string, nowMs: number): void {
    this.#idleSinceMs.set(matter, nowMs);
    const [oldest] = this.#idleSinceMs.keys();
    if (oldest && this.#idleSinceMs.size > MAX_WATCHED) this.#idleSinceMs.delete(oldest);
  }

  #begin(act: ActOf<'errand'>): void {
    const { node, circle, concurrency } = this.#parts;
    const matter = matterOf(act);
    const hasRoom = this.#running.size < concurrency && !node.health.problem && !node.closing.aborted;
    if (this.#running.has(matter) || !hasRoom) return;
    this.#running.add(matter);
    void this.#runner
      .run(act)
      .catch((error: unknown) => circle.note('Running an errand', error))
      .then(() => this.#running.delete(matter));
  }
}
