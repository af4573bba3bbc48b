import type { Circle } from '../../core/coordination/circle.ts';
import type { Archive } from '../../core/journal/archive.ts';
import { pause } from '../../core/node/clock.ts';
import { matterName } from '../../core/protocol/acts/act.ts';
import type { Challenge } from '../../core/protocol/basis.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { tenureIn } from '../../core/protocol/dossier.ts';
import { sameEpoch } from '../../core/protocol/epoch.ts';
import type { Register } from './register.ts';

/** Hears challenges of a leader that ignores a final cancellation. No answer excuses that: only the run's end does. */
export class Neglect {
  readonly #circle: Circle;
  readonly #archive: Archive;
  readonly #register: Register;

  constructor(circle: Circle, archive: Archive, register: Register) {
    this.#circle = circle;
    this.#archive = archive;
    this.#register = register;
  }

  /** Takes the whole window, by this witness's own timer. */
  async upholds(challenge: Challenge): Promise<boolean> {
    if (!(await this.#isOwed(challenge))) return false;
    await pause(this.#circle.clock, challenge.windowMs);
    return this.#isOwed(challenge);
  }

  async #isOwed({ only, executor }: Challenge): Promise<boolean> {
    if (!only || !(await this.#register.latest(matterName(only, 'cancellation', only.manifestHash))))
      return false;
    const dossier = await this.#archive.get(only.runId);
    if (!dossier || dossier.ending) return false;
    const tenure = tenureIn(dossier);
    return sameEpoch(only, tenure.id) && sameBytes(executor, tenure.executor);
  }
}
