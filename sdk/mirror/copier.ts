import { setTimeout as delay } from 'node:timers/promises';
import type { World } from '@workflow/world';
import type { MirrorStanding } from '../../core/engine/world/mirror-calls.ts';
import { atMost } from '../../core/node/at-most.ts';
import { codeOf, FreeholdError, messageOf } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import type { Target } from '../../core/node/locate.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { ExecutorLink } from './link.ts';
import { RunCopy, type Sides } from './run-copy.ts';
import { isRunsOwnFault, RUNS_AT_ONCE, sweep, wake } from './sweep.ts';

/** How long a change waits for others of its run, since each copy costs the World a read. */
const GATHER_MS = 25;
const [FIRST_RETRY_MS, MAX_RETRY_MS] = [250, 15_000];
/** For what other processes have changed, or did not live to copy. */
const SWEEP_EVERY_MS = 3_600_000;
/** A World may show a run late, or stamp it by another clock. */
const SWEEP_OVERLAP_MS = 600_000;
/** Past this, changes are left to a sweep. */
const MAX_CHANGED_RUNS = 100_000;
const MAX_RUNS_REMEMBERED = 10_000;
/** The longest that the app ever waits for the mirror. */
const PATIENCE_MS = 5000;

/** Copies an app's runs in the background. Nothing that goes wrong here reaches the app, and whatever is missed is made up. */
export class Copier {
  readonly #sides: Sides;
  /** Whether each one's streams have changed too. */
  readonly #changed = new Map<string, boolean>();
  /** The least recently used first. */
  readonly #copies = new Map<string, RunCopy>();
  readonly #turns = new KeyedLock();
  readonly #writes = new Map<string, Promise<unknown>>();
  readonly #rounds = new Rounds(() => this.#round());
  #attachedOn: object | undefined;
  #sweptAtMs = 0;
  #nextSweepMs = 0;
  #isSweeping = false;
  /** Set from a failure until the next success. */
  #retryMs: number | undefined;
  #isUnreachable = false;
  #timer: { handle: NodeJS.Timeout; atMs: number } | undefined;
  #isClosed = false;

  constructor(world: World, target: Target, app: string) {
    const link = new ExecutorLink(target, { patienceMs: 0, onChange: () => this.#soon() });
    this.#sides = { world, link, app };
  }

  start(): void {
    this.#soon();
  }

  note(runId: string, hasStreamed = false): void {
    if (this.#changed.size < MAX_CHANGED_RUNS)
      this.#changed.set(runId, hasStreamed || (this.#changed.get(runId) ?? false));
    else this.#nextSweepMs = 0;
    this.#soon();
  }

  /** A run that is new needs no asking after. */
  noteCreation(runId: string): void {
    this.#copyOf(runId).isAsked = true;
  }

  noteWrite(runId: string, write: Promise<unknown>): void {
    const settled: Promise<unknown> = Promise.allSettled([this.#writes.get(runId), write]).then(() => {
      if (this.#writes.get(runId) === settled) this.#writes.delete(runId);
    });
    this.#writes.set(runId, settled);
    const note = (): void => this.note(runId, true);
    write.then(note, note);
  }

  /** False also if the executor cannot say so in time. No run is adopted while a mirror is attached, so an answer lasts. */
  async isAdopted(runId: string): Promise<boolean> {
    const copy = this.#copyOf(runId);
    if (copy.isAsked || this.#isUnreachable || this.#isClosed) return copy.isAdopted;
    const asked = this.#attach().then(() => copy.ask());
    await Promise.race([asked.catch(() => undefined), delay(PATIENCE_MS, undefined, { ref: false })]);
    // The app waits no more until a round has got through.
    if (!copy.isAsked) this.#isUnreachable = true;
    this.#soon();
    return copy.isAdopted;
  }

  async close(): Promise<void> {
    const flushed = this.#changed.size > 0 ? this.#rounds.request() : this.#rounds.latest;
    await Promise.race([flushed, delay(PATIENCE_MS, undefined, { ref: false })]);
    this.#isClosed = true;
    clearTimeout(this.#timer?.handle);
    await this.#sides.link.close();
  }

  /** A script waits for its last changes to be copied, but not for an executor that is away. */
  #soon(): void {
    if (this.#retryMs === undefined) this.#roundAfter(GATHER_MS, this.#changed.size > 0);
  }

  #roundAfter(delayMs: number, holdsProcess = false): void {
    const atMs = performance.now() + delayMs;
    if (this.#isClosed) return;
    if (!this.#timer || atMs < this.#timer.atMs) {
      clearTimeout(this.#timer?.handle);
      const handle = setTimeout(() => ((this.#timer = undefined), void this.#rounds.request()), delayMs);
      this.#timer = { handle: handle.unref(), atMs };
    }
    if (holdsProcess) this.#timer.handle.ref();
  }

  async #round(): Promise<void> {
    if (this.#isClosed) return;
    try {
      await this.#attach();
      if (!this.#isSweeping && performance.now() >= this.#nextSweepMs) void this.#sweep();
      const failures: unknown[] = [];
      await atMost(RUNS_AT_ONCE, [...this.#changed], async ([runId, hasStreamed]) => {
        // Once the executor has gone, the rest would fail too.
        if (codeOf(failures.at(-1)) === 'EXECUTOR_UNREACHABLE') return;
        const withStreams = this.#changed.get(runId) ?? hasStreamed;
        this.#changed.delete(runId);
        await this.#copy(runId, withStreams).catch((error: unknown) => {
          this.#changed.set(runId, true);
          failures.push(error);
        });
      });
      if (failures.length > 0) throw failures[0];
      if (this.#retryMs !== undefined) warn('It has caught up.');
      this.#retryMs = undefined;
      this.#isUnreachable = false;
      if (this.#changed.size > 0) this.#soon();
      this.#roundAfter(Math.max(this.#nextSweepMs - performance.now(), MAX_RETRY_MS));
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    if (this.#isClosed) return;
    const { code, message } = FreeholdError.from(error);
    if (this.#retryMs === undefined) warn(`It is behind, and will catch up. ${code}: ${message}`);
    this.#retryMs = Math.min(2 * (this.#retryMs ?? FIRST_RETRY_MS / 2), MAX_RETRY_MS);
    this.#roundAfter(this.#retryMs);
  }

  /** What was known may have changed while there was no connection. */
  async #attach(): Promise<void> {
    const { link, app } = this.#sides;
    const channel = await link.channel();
    if (channel === this.#attachedOn) return;
    const { sweptAtMs } = await link.call('mirror.attach', { app });
    if (channel === this.#attachedOn) return;
    if (this.#attachedOn) this.#copies.clear();
    [this.#attachedOn, this.#sweptAtMs, this.#nextSweepMs] = [channel, sweptAtMs, 0];
  }

  async #sweep(): Promise<void> {
    const { link, app } = this.#sides;
    const atMs = Date.now();
    [this.#isSweeping, this.#nextSweepMs] = [true, performance.now() + SWEEP_EVERY_MS];
    try {
      await sweep(this.#sides, this.#sweptAtMs - SWEEP_OVERLAP_MS, async (runId) => {
        if (this.#isClosed) throw new FreeholdError('SHUTTING_DOWN', 'This World has been closed.');
        const standing = await this.#copy(runId, true).catch((error: unknown) => {
          // One run that the World cannot read must not keep the sweep from the others.
          if (codeOf(error) !== 'WORLD_FAILED') throw error;
          this.note(runId, true);
        });
        if (standing?.awaitsWake) await wake(this.#sides, runId);
      });
      await link.call('mirror.swept', { app, atMs });
      this.#sweptAtMs = atMs;
    } catch (error) {
      this.#nextSweepMs = performance.now() + MAX_RETRY_MS;
      this.#fail(error);
    } finally {
      this.#isSweeping = false;
    }
  }

  /** Undefined for a run that cannot be copied. */
  #copy(runId: string, withStreams: boolean): Promise<MirrorStanding | undefined> {
    return this.#turns.run(runId, async () => {
      const copy = this.#copyOf(runId);
      try {
        if ((await copy.copyEvents()) === 'unknown') return undefined;
        if (withStreams) await copy.copyStreams(() => Promise.resolve(this.#writes.get(runId)));
        return copy.standing;
      } catch (error) {
        if (!isRunsOwnFault(error)) throw error;
        if (!copy.isGivenUp) warn(`It leaves ${runId} as it is. ${codeOf(error)}: ${messageOf(error)}`);
        copy.isGivenUp = true;
        return undefined;
      }
    });
  }

  #copyOf(runId: string): RunCopy {
    const copy = this.#copies.get(runId) ?? new RunCopy(this.#sides, runId);
    this.#copies.delete(runId);
    this.#copies.set(runId, copy);
    const [oldest] = this.#copies.keys();
    if (oldest && this.#copies.size > MAX_RUNS_REMEMBERED) this.#copies.delete(oldest);
    return copy;
  }
}

const warn = (message: string): void => console.warn(`[freehold/mirror] ${message}`);
