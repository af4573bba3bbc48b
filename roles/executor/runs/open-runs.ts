import { EventEmitter } from 'node:events';
import { purgesUserDataOnFinish, type WorkflowRun, WorkflowRunBaseSchema } from '@workflow/world';
import { Counter } from 'prom-client';
import type { Journal } from '../../../core/journal/journal.ts';
import { type Genesis, type Journals, notLedHere } from '../../../core/journal/journals.ts';
import { RunView } from '../../../core/journal/run-view.ts';
import type { Store } from '../../../core/journal/store.ts';
import { Streams } from '../../../core/journal/streams.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { sampledGauge } from '../../../core/node/gauge.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import type { Node } from '../../../core/node/node.ts';
import { text, versioned } from '../../../core/protocol/codec.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import { Presenter } from './presenter.ts';

const IDLE_MS = 2000;
const MAX_IDLE_RUNS = 256;
const summaryJson = versioned('run summary', 1, text(1024 * 1024));

export interface OpenRun {
  readonly id: string;
  readonly journal: Journal;
  readonly view: RunView;
  readonly streams: Streams;
}

export const owesErasure = ({ journal, view }: Pick<OpenRun, 'journal' | 'view'>): boolean =>
  !journal.sealer.isErased && purgesUserDataOnFinish(Object.fromEntries(view.attributes));

export const awaitsChildren = ({ view }: Pick<OpenRun, 'view'>): boolean =>
  view.openChildren.size > 0 && !view.hasLetChildrenGo;

/** Whether this circle leaves the run as it is, whatever falls due. */
export const isOnHold = ({ journal, view }: OpenRun): boolean =>
  journal.halt !== undefined || view.mirroring.isOn;

function runOf(journal: Journal, view: RunView): OpenRun {
  journal.owesAfterEnd = () => owesErasure({ journal, view }) || awaitsChildren({ view });
  return { id: journal.runId, journal, view, streams: new Streams(journal, view.streams) };
}

/** The runs in memory. A run is open while anyone holds it, and a little longer; a dormant one costs only disk. */
export class OpenRuns extends EventEmitter<{
  opened: [OpenRun];
  /** Told in the tick of an append that sets or ends one of the run's timers. */
  timers: [runId: string];
  evicted: [runId: string];
}> {
  readonly #node: Node;
  readonly #journals: Journals;
  /** A closed run without its payloads. Deleted ahead of any append, so one that exists is exact. */
  readonly #summaries: Table<string>;
  readonly #open = new Map<string, { run: OpenRun; holders: number }>();
  /** Since when each run has had no holder, oldest first. */
  readonly #idle = new Map<string, number>();
  /** Opening, creating and closing a run never overlap. */
  readonly #transitions = new KeyedLock();
  readonly #closing = new Set<Promise<void>>();
  readonly #recorded: Counter<'type'>;
  readonly #sweeper: NodeJS.Timeout;
  #isClosed = false;

  constructor(node: Node, store: Store, journals: Journals) {
    super();
    this.#node = node;
    this.#journals = journals;
    this.#summaries = store.tables.table('index/summary', summaryJson);
    this.#sweeper = setInterval(() => this.#sweep(), IDLE_MS / 2).unref();
    this.#recorded = new Counter({
      name: 'freehold_entries_total',
      help: 'SDK events recorded, by entry type.',
      labelNames: ['type'],
      registers: [node.metrics],
    });
    sampledGauge(
      node.metrics,
      'freehold_open_runs',
      'Runs whose journals are in memory.',
      () => this.#open.size,
    );
  }

  async use<T>(runId: string, task: (run: OpenRun) => Promise<T> | T): Promise<T> {
    const run = await this.acquire(runId);
    if (!run) throw await this.missing(runId);
    try {
      return await task(run);
    } finally {
      this.release(run);
    }
  }

  /** Lends `task` another executor's run as it stands now. */
  async useCopy<T>(runId: string, task: (copy: OpenRun) => Promise<T>): Promise<T> {
    const view = new RunView();
    const journal = await this.#journals.openCopy(runId, (entry) => view.observe(entry));
    if (!journal) throw await this.missing(runId);
    return task(runOf(journal, view));
  }

  get all(): OpenRun[] {
    return [...this.#open.values()].map(({ run }) => run);
  }

  isOpen(runId: string): boolean {
    return this.#open.has(runId);
  }

  /** Without a hold on it. */
  peek(runId: string): OpenRun | undefined {
    return this.#open.get(runId)?.run;
  }

  async missing(runId: string): Promise<FreeholdError> {
    const why = (await this.#journals.hasExpired(runId)) ? ' It has expired, and has been deleted.' : '';
    return new FreeholdError('RUN_NOT_FOUND', `There is no run ${JSON.stringify(runId)}.${why}`);
  }

  /** For a run that has expired. Resolves once its journal is closed. */
  forget(runId: string): Promise<void> {
    this.evict(runId);
    return this.#transitions.run(runId, () => Promise.resolve(this.#summaries.delete(runId)));
  }

  /** The caller releases the run. */
  async acquire(runId: string): Promise<OpenRun | undefined> {
    return this.#hold(runId) ?? this.#transitions.run(runId, () => this.#holdOrLoad(runId));
  }

  /** Like `acquire`, but creates the run if there is none. `onCreate` is called before anyone else can see it. */
  create(
    runId: string,
    genesis: Genesis,
    onCreate: (run: OpenRun) => void,
  ): Promise<{ run: OpenRun; created: boolean }> {
    return this.#transitions.run(runId, async () => {
      const existing = await this.#holdOrLoad(runId);
      if (existing) return { run: existing, created: false };
      const view = new RunView();
      const run = this.#admit(
        await this.#journals.create(runId, genesis, (entry) => this.#record(runId, view, entry)),
        view,
      );
      onCreate(run);
      return { run, created: true };
    });
  }

  /** Adds a hold on a run that the caller already holds. */
  retain(run: OpenRun): void {
    if (this.#open.get(run.id)?.run === run) this.#hold(run.id);
  }

  release(run: OpenRun): void {
    const slot = this.#open.get(run.id);
    if (slot?.run !== run || --slot.holders > 0) return;
    this.#idle.set(run.id, performance.now());
    if (this.#idle.size > MAX_IDLE_RUNS) this.#sweep();
  }

  /** The run without its payloads, if that can be had without opening its journal. */
  async summaryOf(runId: string): Promise<WorkflowRun | undefined> {
    const json = this.#open.has(runId) ? undefined : await this.#summaries.get(runId);
    return json === undefined ? undefined : (WorkflowRunBaseSchema.parse(JSON.parse(json)) as WorkflowRun);
  }

  /** For a run whose epoch is over. Those who still hold it find that it takes no more. */
  evict(runId: string): void {
    this.#close(runId, false);
    this.#summaries.delete(runId);
    this.emit('evicted', runId);
  }

  /** For a change that appends nothing. */
  forgetSummary(run: OpenRun): void {
    this.#summaries.delete(run.id);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#sweeper);
    for (const runId of this.#open.keys()) this.#close(runId);
    await Promise.all(this.#closing);
  }

  #hold(runId: string): OpenRun | undefined {
    const slot = this.#open.get(runId);
    if (slot && slot.holders++ === 0) this.#idle.delete(runId);
    return slot?.run;
  }

  async #holdOrLoad(runId: string): Promise<OpenRun | undefined> {
    const held = this.#hold(runId);
    if (held) return held;
    if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    // After a failed write, a core may show blocks that are not on the disk.
    this.#node.health.assertIntact();

    const view = new RunView();
    let [isLoaded, isSummarised] = [false, true];
    const journal = await this.#journals.open(runId, (entry: Entry) => {
      if (!isLoaded) return view.observe(entry);
      if (isSummarised) this.#summaries.delete(runId);
      isSummarised = false;
      this.#record(runId, view, entry);
    });
    isLoaded = true;
    return journal && this.#admit(journal, view);
  }

  #record(runId: string, view: RunView, entry: Entry): void {
    const { changes } = view.timers;
    view.observe(entry);
    if (view.timers.changes !== changes) this.emit('timers', runId);
    if (view.events.at(-1)?.op === entry.op) this.#recorded.inc({ type: entry.op.type });
  }

  #admit(journal: Journal, view: RunView): OpenRun {
    const run = runOf(journal, view);
    this.#open.set(run.id, { run, holders: 1 });
    if (journal.isCopy) return run;
    const evict = (): unknown => this.#open.get(run.id)?.run === run && this.evict(run.id);
    if (journal.isLed) {
      journal.writer.onFenced = evict;
      this.emit('opened', run);
      return run;
    }
    evict();
    throw notLedHere(run.id);
  }

  #sweep(): void {
    for (const [runId, since] of this.#idle) {
      if (this.#idle.size <= MAX_IDLE_RUNS && performance.now() - since < IDLE_MS) return;
      this.#close(runId);
    }
  }

  #close(runId: string, summarises = true): void {
    const run = this.#open.get(runId)?.run;
    this.#open.delete(runId);
    this.#idle.delete(runId);
    if (!run) return;
    const closed = this.#transitions.run(runId, async () => {
      try {
        await run.journal.close();
        const summary = summarises && JSON.stringify(await new Presenter(run, 'none').run());
        if (summary && (run.journal.isLed || run.view.end)) this.#summaries.put(runId, summary);
      } catch (error) {
        this.#node.log.debug({ runId, reason: messageOf(error) }, 'A run was closed without a summary.');
      }
      this.#closing.delete(closed);
    });
    this.#closing.add(closed);
  }
}
