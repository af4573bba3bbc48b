import { EventEmitter } from 'node:events';
import type { Journals } from '../../../core/journal/journals.ts';
import { Notices, type Watch } from '../../../core/node/notices.ts';
import type { HookTokens } from './hook-tokens.ts';
import { awaitsChildren, type OpenRun, type OpenRuns, owesErasure } from './open-runs.ts';

/** What follows a run's end: its tokens are released, its retention applied, and its waiters told. */
export class Endings extends EventEmitter<{ awaitsChildren: [OpenRun] }> {
  readonly #journals: Journals;
  readonly #runs: OpenRuns;
  readonly #tokens: HookTokens;
  readonly #notices = new Notices();

  constructor(journals: Journals, runs: OpenRuns, tokens: HookTokens) {
    super();
    this.#journals = journals;
    this.#runs = runs;
    this.#tokens = tokens;
  }

  watch(runId: string, timeoutMs: number, signal: AbortSignal): Watch {
    return this.#notices.watch(runId, timeoutMs, signal);
  }

  /** Call once the end is durable. Safe to repeat, which is how a crash in between is made good. */
  conclude(run: OpenRun): void {
    const { view, journal } = run;
    for (const hook of view.hooks.values()) {
      if (!hook.disposal && !view.holdsToken(hook, Date.now())) this.#tokens.remove({ run, hook });
    }
    if (journal.isLed && owesErasure(run)) {
      this.#runs.forgetSummary(run);
      this.#journals.erasePayloads(journal);
    }
    if (journal.isLed && awaitsChildren(run)) this.emit('awaitsChildren', run);
    journal.noteEnd();
    this.#notices.notify(run.id);
  }
}
