import type { Circle } from '../../../core/coordination/circle.ts';
import type { Verdict } from '../../../core/coordination/wake/calls.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import { pause } from '../../../core/node/clock.ts';
import type { Challenge } from '../../../core/protocol/basis.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { type Dossier, tenureIn, timerOwedIn } from '../../../core/protocol/dossier.ts';
import { sameEpoch } from '../../../core/protocol/epoch.ts';
import { MAX_WINDOW_MS, MIN_WINDOW_MS, PINGS_PER_WINDOW } from '../../../core/protocol/liveness.ts';
import type { Policy } from '../../../core/protocol/manifest.ts';
import {
  attests,
  type Docket,
  docketFor,
  type Hearing,
  isOverdue,
  mayBeHeard,
  rule,
} from '../../../core/protocol/overdue.ts';
import { nameOfTimer, type Timer } from '../../../core/protocol/timer.ts';
import { Obligations } from './obligations.ts';

/** With the cooldown, this bounds what all wake services together can make a witness ask of the executors. */
const MAX_OPEN_HEARINGS = 32;
const MAX_DOCKETS = 16_384;

function livenessOf({ signed }: Dossier): Policy['liveness'] {
  const { liveness } = signed.header.policy;
  return { ...liveness, windowMs: Math.min(Math.max(liveness.windowMs, MIN_WINDOW_MS), MAX_WINDOW_MS) };
}

/** Hears challenges that name a timer. What it upholds goes to the standbys, and never to the challenger. */
export class Hearings {
  readonly obligations: Obligations;
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #dockets = new Map<string, Docket>();
  readonly #open = new Set<string>();

  constructor(circle: Circle, archive: Archive) {
    this.obligations = new Obligations(circle.disk, archive);
    this.#circle = circle;
    this.#archive = archive;
  }

  async challenge(timer: Timer): Promise<Verdict> {
    const circle = this.#circle;
    const name = nameOfTimer(timer);
    const dossier = await this.obligations.runOf(timer);
    if (!dossier) return 'unknown';
    const liveness = livenessOf(dossier);
    if (!isOverdue(timer.dueAtMs, liveness, circle.clock.wallMs())) return 'early';
    if (this.#open.has(name)) return 'hearing';
    const { id, executor } = tenureIn(dossier);
    const docket = docketFor(this.#dockets.get(name), id.epoch, toHex(executor));
    if (docket.ruling && !mayBeHeard(docket, liveness, circle.clock.monotonicMs()))
      return docket.ruling.verdict;
    if (this.#open.size >= MAX_OPEN_HEARINGS) return 'busy';

    this.#open.add(name);
    void this.#hear(timer, dossier, docket)
      .catch((error: unknown) => circle.note('Hearing a challenge', error))
      .then(() => this.#open.delete(name));
    return 'hearing';
  }

  /** Whether this witness has upheld a challenge of the epoch that is named, whose timer is still unserved. */
  async upholds({ only, executor, windowMs }: Challenge): Promise<boolean> {
    const dossier = only && (await this.#archive.get(only.runId));
    const timer = dossier && timerOwedIn(dossier);
    const docket = timer && this.#dockets.get(nameOfTimer(timer));
    if (!only || !dossier || !docket) return false;
    const [tenure, liveness] = [tenureIn(dossier), livenessOf(dossier)];
    const isAsHeard =
      sameEpoch(only, tenure.id) && sameBytes(executor, tenure.executor) && docket.epoch === only.epoch;
    return (
      isAsHeard &&
      windowMs <= liveness.windowMs &&
      attests(docket, liveness, this.#circle.clock.monotonicMs())
    );
  }

  async #hear(timer: Timer, dossier: Dossier, docket: Docket): Promise<void> {
    const circle = this.#circle;
    const { id, executor, term } = tenureIn(dossier);
    const liveness = livenessOf(dossier);
    const { windowMs } = liveness;
    const hearing: Hearing = { openedAtMs: circle.clock.monotonicMs(), asked: 0, hasAnswered: false };
    let ruled: Docket | undefined;
    while (!(ruled = rule(docket, hearing, liveness, circle.clock.monotonicMs()))) {
      // Being asked wakes the run too, so a service gains nothing by challenging where it should have rung.
      circle.ask(docket.executor, 'summon', id.runId, { deadlineMs: windowMs }).then(
        ({ isReady }) => (hearing.hasAnswered ||= isReady),
        () => undefined,
      );
      hearing.asked++;
      await pause(circle.clock, Math.ceil(windowMs / PINGS_PER_WINDOW));
      const now = await this.obligations.runOf(timer);
      if (!now || !sameEpoch(tenureIn(now).id, id) || circle.isClosed) return;
    }
    this.#file(nameOfTimer(timer), ruled);
    if (ruled.ruling?.verdict !== 'upheld') return;

    circle.log.warn(
      { runId: id.runId, executor: circle.member(docket.executor)?.name },
      "A wake service's challenge is upheld: a timer of the run is overdue.",
    );
    const challenge: Challenge = { circle: circle.id, executor, term, windowMs, only: id };
    const standbys = circle.membersIn('executor').filter((peer) => peer !== docket.executor);
    await Promise.allSettled(
      standbys.map((standby) => circle.ask(standby, 'overdue', challenge, { deadlineMs: windowMs })),
    );
  }

  #file(name: string, docket: Docket): void {
    this.#dockets.delete(name);
    this.#dockets.set(name, docket);
    const [oldest] = this.#dockets.keys();
    if (oldest && this.#dockets.size > MAX_DOCKETS) this.#dockets.delete(oldest);
  }
}
