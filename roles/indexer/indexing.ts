import { EventEmitter } from 'node:events';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Counter } from 'prom-client';
import type { Disk } from '../../core/journal/disk.ts';
import { randomBytes } from '../../core/keys/cipher.ts';
import { atMost } from '../../core/node/at-most.ts';
import { codeOf, FreeholdError, messageOf } from '../../core/node/errors.ts';
import { sampledGauge } from '../../core/node/gauge.ts';
import type { Node } from '../../core/node/node.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { text, versioned } from '../../core/protocol/codec.ts';
import { Catalog, type CatalogParts, IndexDamaged, type Refolded } from './catalog/catalog.ts';
import { HeldHistory, type HistoryParts, type Indexed } from './histories.ts';

const INDEX_FOLDER = 'index';
const RUNS_PER_BATCH = 256;
const RUNS_AT_ONCE = 64;
const RETRY_MS = 1000;

export interface IndexingParts extends HistoryParts {
  node: Node;
  store: Disk;
  /** Seals the index. */
  key: Uint8Array;
}

/** Keeps the index up with the archive's changes, and builds it again whenever it turns out to be damaged. */
export class Indexing extends EventEmitter<{ folded: [runIds: string[]] }> {
  readonly #parts: IndexingParts;
  readonly #place: CatalogParts;
  readonly #rounds = new Rounds(() => this.#catchUp());
  readonly #entries: Counter;
  readonly #rebuilds: Counter;
  readonly #expired = new Set<string>();
  #catalog: Catalog | undefined;
  #damage: IndexDamaged | undefined;
  #retry: NodeJS.Timeout | undefined;

  private constructor(parts: IndexingParts, source: string) {
    super();
    const { node, key } = parts;
    const registers = [node.metrics];
    this.setMaxListeners(0);
    this.#parts = parts;
    this.#place = { path: join(node.data.path, INDEX_FOLDER), key, source, log: node.log };
    this.#entries = new Counter({ name: 'freehold_index_entries_total', help: 'Entries folded.', registers });
    this.#rebuilds = new Counter({
      name: 'freehold_index_rebuilds_total',
      help: 'Times that the index was found damaged.',
      registers,
    });
    const help = 'Changes to runs that are held, and not yet in the index.';
    sampledGauge(node.metrics, 'freehold_index_backlog', help, () => this.backlog);
  }

  static async open(parts: IndexingParts, { rebuild = false } = {}): Promise<Indexing> {
    const { node, store, archive, reader } = parts;
    // An index beside a store that was made anew would take that one's changes for those that it has had.
    const names = store.table('archive-name', versioned('archive name', 1, text(64)));
    const name = (await names.get('')) ?? toHex(randomBytes(16));
    names.put('', name);
    const indexing = new Indexing(parts, `${name} ${reader.reach}`);
    if (rebuild) await indexing.#discard();
    node.onClose(() => indexing.#close());
    await indexing.#mend();
    archive.on('change', () => indexing.#wake());
    indexing.#wake();
    return indexing;
  }

  get backlog(): number {
    return this.#parts.archive.lastChange - (this.#catalog?.change ?? 0);
  }

  /** Resolves once the index has all that the archive had when this was called. */
  settled(): Promise<void> {
    return this.#rounds.request();
  }

  /** For a run that has left the archive. */
  forget(runId: string): Promise<void> {
    this.#expired.add(runId);
    return this.settled();
  }

  async read<T>(use: (catalog: Catalog) => Promise<T>): Promise<T> {
    const catalog = this.#catalog;
    if (!catalog || this.#damage)
      throw this.#damage ?? new FreeholdError('INDEX_NOT_READY', 'The index is being built again.');
    try {
      return await use(catalog);
    } catch (error) {
      if (error instanceof IndexDamaged && catalog === this.#catalog) {
        this.#damage = error;
        this.#wake();
      }
      throw error;
    }
  }

  /** A run as the archive has it now, even if the index is behind or away. */
  async run(runId: string): Promise<(Indexed & { history: HeldHistory }) | undefined> {
    const known = await this.read((catalog) => catalog.get(runId)).catch(() => undefined);
    const history = await HeldHistory.of(this.#parts, runId);
    return history && { ...(await history.fold(known)), history };
  }

  #wake(): void {
    const { log, closing } = this.#parts.node;
    const round = this.#rounds.request();
    round.catch((error: unknown) => {
      if (closing.aborted || this.#retry) return;
      if (!(error instanceof IndexDamaged))
        log.error({ code: codeOf(error) }, `Indexing failed: ${messageOf(error)}`);
      this.#retry = setTimeout(() => {
        this.#retry = undefined;
        this.#wake();
      }, RETRY_MS).unref();
    });
  }

  async #catchUp(): Promise<void> {
    const { node, archive } = this.#parts;
    const target = archive.lastChange;
    if (node.closing.aborted) return;
    await this.#mend();
    await this.read((catalog) => this.#foldUpTo(target, catalog));
    const runIds = [...this.#expired];
    if (runIds.length === 0) return;
    await this.read((catalog) => catalog.remove(runIds));
    for (const runId of runIds) this.#expired.delete(runId);
    this.emit('folded', runIds);
  }

  /** One batch is written while the next is folded. */
  async #foldUpTo(target: number, catalog: Catalog): Promise<void> {
    const { node, archive } = this.#parts;
    let writing = { done: Promise.resolve(), runs: new Map<string, Indexed>() };
    try {
      for (let { change } = catalog; change < target && !node.closing.aborted && !this.#damage;) {
        node.health.assertRoom();
        const changes = await archive.changedSince(change, RUNS_PER_BATCH);
        const runIds = changes.map(({ runId }) => runId);
        const refolded: (Refolded & { after: Indexed })[] = [];
        await atMost(RUNS_AT_ONCE, runIds, async (runId) => {
          const before = writing.runs.get(runId) ?? (await catalog.get(runId));
          const after = await this.#refold(runId, before);
          if (after && after !== before) refolded.push({ before, after });
        });
        await writing.done;
        // The last changes may have gone with their runs.
        change = changes.at(-1)?.change ?? target;
        const done = this.#write(catalog, refolded, change, runIds);
        done.catch(() => undefined);
        writing = { done, runs: new Map(refolded.map(({ after }) => [after.row.runId, after])) };
      }
    } finally {
      await writing.done;
    }
  }

  async #write(
    catalog: Catalog,
    refolded: (Refolded & { after: Indexed })[],
    change: number,
    runIds: string[],
  ): Promise<void> {
    const { node, store } = this.#parts;
    // The index must never be ahead of what a crash leaves of the archive.
    await store.sync();
    await catalog.commit(refolded, change);
    for (const { before, after } of refolded) {
      const { runId, entries, damage } = after.row;
      this.#entries.inc(Math.max(0, entries - (before?.row.entries ?? 0)));
      if (damage && !before?.row.damage)
        node.log.warn({ runId, code: damage.code, position: damage.position }, 'A journal fails the audit.');
    }
    this.emit('folded', runIds);
  }

  async #refold(runId: string, before: Indexed | undefined): Promise<Indexed | undefined> {
    const { node } = this.#parts;
    try {
      const history = await HeldHistory.of(this.#parts, runId);
      return await history?.fold(before);
    } catch (error) {
      if (node.closing.aborted) throw error;
      // Not even its dossier can be read. The run has another turn when it next changes.
      node.log.error({ runId, code: codeOf(error) }, `A run was skipped: ${messageOf(error)}`);
      return undefined;
    }
  }

  /** Opens the index if it is not open, or an empty one in place of one that is damaged. */
  async #mend(): Promise<void> {
    const { node, archive } = this.#parts;
    if (!this.#catalog && !this.#damage) {
      try {
        this.#catalog = await Catalog.open(this.#place);
        if (this.#catalog.change > archive.lastChange) throw new IndexDamaged('It is ahead of the journals.');
      } catch (error) {
        this.#damage = error as IndexDamaged;
      }
    }
    if (!this.#damage) return;
    node.log.warn(this.#damage.message);
    this.#rebuilds.inc();
    await this.#discard();
    this.#catalog = await Catalog.open(this.#place);
    this.#damage = undefined;
  }

  async #discard(): Promise<void> {
    const catalog = this.#catalog;
    this.#catalog = undefined;
    await catalog?.close().catch(() => undefined);
    await rm(this.#place.path, { recursive: true, force: true });
  }

  async #close(): Promise<void> {
    clearTimeout(this.#retry);
    await this.#rounds.latest.catch(() => undefined);
    await this.#catalog?.close();
  }
}
