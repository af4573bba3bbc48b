import { createHmac } from 'node:crypto';
import RocksDB from 'rocksdb-native';
import { MAX_OPEN_FILES } from '../../../core/journal/corestore.ts';
import { type Table, Tables } from '../../../core/journal/tables.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { Health } from '../../../core/node/health.ts';
import type { Logger } from '../../../core/node/node.ts';
import { type Infer, list, struct, text, uint, versioned } from '../../../core/protocol/codec.ts';
import type { RunRow } from '../fold/row.ts';
import { type Indexed, resumption } from '../histories.ts';
import { Bee, beeRow, type KeyRange } from './bee.ts';
import { postingsOf } from './postings.ts';
import { countersOf, MAX_COUNTERS, sum, WORKFLOWS } from './tallies.ts';

const MAX_ROW_BYTES = 8 * 1024 * 1024;
const MAX_WORKFLOWS_LISTED = 1000;
const WRITE_BUFFER_BYTES = 8 * 1024 * 1024;
/** A Hyperbee only grows, so it is made anew once more runs have left it than are in it, and at least this many. */
const MIN_REMOVED_RUNS = 1024;
const RUNS_PER_BATCH = 256;
const STATE = 'state';

/** Raise its version with any change to what is indexed. An index of another version is built anew. */
const state = versioned(
  'index',
  1,
  // `removed` counts the runs that have gone since the present `bee` was begun.
  struct({ source: text(128), change: uint, bee: uint, beeLength: uint, runs: uint, removed: uint }),
);
type State = Infer<typeof state>;
const rowJson = versioned('index row', 1, text(MAX_ROW_BYTES));
const tally = versioned('tally', 1, struct({ name: text(2048), counts: list(uint, MAX_COUNTERS) }));

export interface CatalogParts {
  path: string;
  key: Uint8Array;
  /** Names the archive that is indexed, and how much of it can be read. */
  source: string;
  log: Logger;
}

export interface Refolded {
  before: Indexed | undefined;
  /** Undefined for a run that has expired. */
  after: Indexed | undefined;
}

/** Whatever goes wrong inside an index, the cure is to build it again. */
export class IndexDamaged extends FreeholdError {
  constructor(cause: unknown) {
    super('INDEX_NOT_READY', `The index is damaged, and is being built again: ${messageOf(cause)}`, {
      cause,
    });
  }
}

async function guarded<T>(task: () => Promise<T>): Promise<T> {
  try {
    return await task();
  } catch (error) {
    throw new IndexDamaged(error);
  }
}

/**
 * The index: rows, postings and tallies, in a store of their own. It is never synced. Each batch is written at
 * once with its place in the archive's changes, so a crash only takes it back to an earlier batch.
 */
export class Catalog {
  readonly #parts: CatalogParts;
  readonly #store: RocksDB;
  readonly #health: Health;
  readonly #tables: Tables;
  readonly #state: Table<State>;
  readonly #rows: Table<string>;
  readonly #folds: Table<Infer<typeof resumption>>;
  readonly #tallies: Table<Infer<typeof tally>>;
  #bee!: Bee;
  #now: State;

  private constructor(parts: CatalogParts, store: RocksDB) {
    this.#parts = parts;
    this.#store = store;
    this.#now = { source: parts.source, change: 0, bee: 0, beeLength: 0, runs: 0, removed: 0 };
    this.#health = new Health(parts.log.child({}, { level: 'silent' }));
    this.#tables = new Tables(store, parts.key, this.#health);
    this.#state = this.#tables.table('state', state);
    this.#rows = this.#tables.table('rows', rowJson);
    this.#folds = this.#tables.table('folds', resumption);
    this.#tallies = this.#tables.table('tallies', tally);
  }

  static async open(parts: CatalogParts): Promise<Catalog> {
    const store = new RocksDB(parts.path, {
      writeBufferSize: WRITE_BUFFER_BYTES,
      maxOpenFiles: MAX_OPEN_FILES,
    });
    try {
      await store.ready();
      const catalog = new Catalog(parts, store);
      catalog.#now = (await catalog.#state.get(STATE)) ?? catalog.#now;
      const { source, change, bee, beeLength } = catalog.#now;
      if (source !== parts.source) throw new Error('It was made from other data.');
      if (change === 0 && (await catalog.#rows.scan({ limit: 1 })).length > 0)
        throw new Error('Its state is lost.');
      catalog.#bee = new Bee(catalog.#tables.table(`bee/${bee}`, beeRow), beeLength);
      return catalog;
    } catch (error) {
      await store.close().catch(() => undefined);
      throw new IndexDamaged(error);
    }
  }

  /** The last of the archive's changes that it has. */
  get change(): number {
    return this.#now.change;
  }

  rows(runIds: string[]): Promise<(RunRow | undefined)[]> {
    return guarded(async () => {
      const found = await Promise.all(runIds.map((runId) => this.#rows.get(runId)));
      return found.map((json) => (json === undefined ? undefined : (JSON.parse(json) as RunRow)));
    });
  }

  async get(runId: string): Promise<Indexed | undefined> {
    const [row] = await this.rows([runId]);
    const fold = row && (await guarded(() => this.#folds.get(runId)));
    return row && fold && { row, ...fold };
  }

  postings(range: KeyRange): Promise<string[]> {
    return guarded(() => this.#bee.keys(range));
  }

  tallies(names: string[]): Promise<number[][]> {
    return guarded(() =>
      Promise.all(names.map(async (name) => (await this.#tallies.get(this.#keyOf(name)))?.counts ?? [])),
    );
  }

  async workflows(): Promise<{ workflow: string; counts: number[] }[]> {
    const rows = await guarded(() => this.#tallies.scan({ prefix: WORKFLOWS, limit: MAX_WORKFLOWS_LISTED }));
    return rows
      .map(({ value: { name, counts } }) => ({ workflow: name.slice(WORKFLOWS.length), counts }))
      .sort((a, b) => (a.workflow < b.workflow ? -1 : 1));
  }

  /** Commits must not overlap. */
  commit(runs: Refolded[], change: number): Promise<void> {
    return guarded(async () => {
      const [added, removed]: [string[], string[]] = [[], []];
      const growth = new Map<string, number[]>();
      const count = (row: RunRow, by: number): void => {
        for (const [name, counter] of countersOf(row)) {
          const counts = growth.get(name) ?? [];
          counts[counter] = (counts[counter] ?? 0) + by;
          growth.set(name, counts);
        }
      };
      for (const { before, after } of runs) {
        const stale = new Set(before ? postingsOf(before.row) : []);
        added.push(...(after ? postingsOf(after.row) : []).filter((key) => !stale.delete(key)));
        removed.push(...stale);
        if (before) count(before.row, -1);
        if (after) count(after.row, 1);
      }
      const grown = [...growth].filter(([, counts]) => counts.some(Boolean));
      const [tallies] = await Promise.all([
        this.tallies(grown.map(([name]) => name)),
        this.#bee.change(added, removed),
      ]);

      for (const [at, [name, more]] of grown.entries()) {
        const counts = sum(tallies[at] ?? [], more);
        if (counts.some(Boolean)) this.#tallies.put(this.#keyOf(name), { name, counts });
        else this.#tallies.delete(this.#keyOf(name));
      }
      const next = { ...this.#now, change, beeLength: this.#bee.length };
      for (const { before, after } of runs) {
        next.runs += Number(!before) - Number(!after);
        next.removed += Number(!after);
        if (after) {
          this.#rows.put(after.row.runId, JSON.stringify(after.row));
          this.#folds.put(after.row.runId, after);
        } else if (before) for (const table of [this.#rows, this.#folds]) table.delete(before.row.runId);
      }
      await this.#save(next);
    });
  }

  /** Unlike a commit it is durable, since no change of the archive would bring it about again. */
  async remove(runIds: string[]): Promise<void> {
    const known = await Promise.all(runIds.map((runId) => this.get(runId)));
    await this.commit(
      known.flatMap((before) => (before ? [{ before, after: undefined }] : [])),
      this.change,
    );
    await guarded(async () => {
      if (this.#now.removed >= Math.max(MIN_REMOVED_RUNS, this.#now.runs)) await this.#renewBee();
      await this.#store.flush();
    });
  }

  /** Two tables take turns, since a search may still be reading the one that is replaced. */
  async #renewBee(): Promise<void> {
    const turn = 1 - this.#now.bee;
    this.#tables.drop(`bee/${turn}/`);
    const bee = new Bee(this.#tables.table(`bee/${turn}`, beeRow), 0);
    for (let rows = await this.#rows.scan({ limit: RUNS_PER_BATCH }); rows.length > 0;) {
      await bee.change(
        rows.flatMap(({ value }) => postingsOf(JSON.parse(value) as RunRow)),
        [],
      );
      rows = await this.#rows.scan({ after: rows.at(-1)?.key, limit: RUNS_PER_BATCH });
    }
    await this.#save({ ...this.#now, bee: turn, beeLength: bee.length, removed: 0 });
    this.#bee = bee;
    await this.#store.compactRange(null, null);
  }

  async #save(next: State): Promise<void> {
    this.#state.put(STATE, next);
    await this.#tables.written();
    this.#health.assertIntact();
    this.#now = next;
  }

  async close(): Promise<void> {
    await this.#tables.close();
    await this.#store.close();
  }

  /** A table's keys are stored in the clear, which the name of a workflow must not be. */
  #keyOf(name: string): string {
    if (!name.startsWith(WORKFLOWS)) return name;
    return WORKFLOWS + createHmac('sha256', this.#parts.key).update(name).digest('hex');
  }
}
