import type { Journals } from '../../../core/journal/journals.ts';
import { Notices, type Watch } from '../../../core/node/notices.ts';
import type { HookTokens } from './hook-tokens.ts';
import type { OpenRun, OpenRuns } from './open-runs.ts';

/** What follows a run's end: its tokens are released, its retention applied, and its waiters told. */
export class Endings {
  readonly #journals: Journals;
  readonly #runs: OpenRuns;
  readonly #tokens: HookTokens;
  readonly #notices = new Notices();

  constructor(journals: Journals, runs: OpenRuns, tokens: HookTokens) {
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
    if (journal.isLed && journal.owesAfterEnd()) {
      this.#runs.forgetSummary(run);
      this.#journals.erasePayloads(journal);
    }
    journal.noteEnd();
    this.#notices.notify(run.id);
  }
}
