import type { Circle } from '../../core/coordination/circle.ts';
import type { RunFilter, RunPage } from '../../core/engine/inquiry/run-filter.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { Turns } from '../../core/node/turns.ts';
import { search } from './catalog/search.ts';
import type { RunRow } from './fold/row.ts';
import type { Indexing } from './indexing.ts';
import type { OpenRun } from './reading.ts';

const CATCH_UP_MS = 3000;
const READS = { atOnce: 16, maxWaiting: 512, maxWaitMs: 10_000 };

export interface LibraryParts {
  circle: Circle;
  indexing: Indexing;
  /** Whatever fills the archive. Each resolves once it has all that was durable when it was called. */
  feeds: { catchUp(): Promise<void> }[];
}

/** Where the API and the executors look runs up. */
export class Library {
  readonly #parts: LibraryParts;
  readonly #turns = new Turns(READS.atOnce, {
    ...READS,
    refusal: (why) => new FreeholdError('RATE_LIMITED', `The indexer is busy: ${why}.`),
  });

  constructor(parts: LibraryParts) {
    this.#parts = parts;
  }

  inTurn<T>(read: () => Promise<T>): Promise<T> {
    return this.#turns.run(read);
  }

  /** Resolves once the index has all that was durable when this was called, and throws if that takes long. */
  catchUp(): Promise<void> {
    const { circle, indexing, feeds } = this.#parts;
    return new Promise((resolve, reject) => {
      const stopWaiting = circle.clock.after(CATCH_UP_MS, () =>
        reject(new FreeholdError('INDEX_NOT_READY', 'The indexer is still catching up with its circle.')),
      );
      Promise.all(feeds.map((feed) => feed.catchUp()))
        .then(() => indexing.settled())
        .then(resolve, reject)
        .finally(stopWaiting);
    });
  }

  search(filter: RunFilter): Promise<RunPage<RunRow>> {
    return this.#parts.indexing.read((catalog) => search(catalog, filter));
  }

  /** A link to a run may be followed the moment that the run has started, so it looks again before it says no. */
  async open(runId: string): Promise<OpenRun> {
    const { indexing } = this.#parts;
    const known = await indexing.run(runId);
    if (known) return known;
    const isSure = await this.catchUp().then(
      () => true,
      () => false,
    );
    const found = await indexing.run(runId);
    if (found) return found;
    const doubt = isSure ? '' : ' here, but this indexer is not up with its circle';
    throw new FreeholdError('RUN_NOT_FOUND', `There is no run ${JSON.stringify(runId)}${doubt}.`);
  }
}
