import type { Circle } from '../../../core/coordination/circle.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { KeyedLock } from '../../../core/node/keyed-lock.ts';
import { struct, versioned } from '../../../core/protocol/codec.ts';

const AT_ONCE = 128;
const LOOK_MS = 100;
const RETRY_MS = 500;

/** Resolves with when the run next needs attention, if it knows. Throws to be tried again. */
export type Attend = (runId: string) => Promise<number | undefined>;

/** When each run's acts need this executor's attention. An entry stays on disk until it has had that. */
export class Diary {
  readonly #circle: Circle;
  readonly #entries: Table<object>;
  /** The entries being attended to, and whether each has been made again meanwhile. */
  readonly #active = new Map<string, boolean>();
  readonly #runs = new KeyedLock();
  #attend: Attend | undefined;
  #nextAtMs = 0;
  #lookSoon: (() => void) | undefined;

  constructor(circle: Circle) {
    this.#circle = circle;
    this.#entries = circle.disk.table('docket/diary', versioned('diary entry', 1, struct({})));
  }

  start(attend: Attend): void {
    this.#attend = attend;
    this.#lookSoon = this.#circle.repeatOnDemand('Going through the diary', LOOK_MS, async () => {
      await this.#look();
      return this.#nextAtMs === Infinity;
    });
    this.#lookSoon();
  }

  /** Call in the tick of whatever needs the attention, so that no crash can keep the one without the other. */
  note(runId: string, atMs = 0): void {
    const entry = `${padded(Math.ceil(atMs))} ${runId}`;
    this.#entries.put(entry, {});
    if (this.#active.has(entry)) this.#active.set(entry, true);
    else if (atMs > 0 || !this.#begin(entry)) {
      this.#nextAtMs = Math.min(this.#nextAtMs, atMs);
      this.#lookSoon?.();
    }
  }

  async #look(): Promise<void> {
    const nowMs = this.#circle.clock.wallMs();
    if (nowMs < this.#nextAtMs) return;
    this.#nextAtMs = Infinity;
    for await (const { key } of rowsOf(this.#entries)) {
      const atMs = parseInt(key);
      if (atMs <= nowMs && (this.#active.has(key) || this.#begin(key))) continue;
      return void (this.#nextAtMs = Math.min(this.#nextAtMs, atMs));
    }
  }

  #begin(entry: string): boolean {
    if (!this.#attend || this.#active.size >= AT_ONCE) return false;
    void this.#work(entry, this.#attend);
    return true;
  }

  async #work(entry: string, attend: Attend): Promise<void> {
    const circle = this.#circle;
    const runId = entry.slice(entry.indexOf(' ') + 1);
    try {
      let nextAtMs: number | undefined;
      do {
        this.#active.set(entry, false);
        nextAtMs = await this.#runs.run(runId, () => attend(runId));
      } while (this.#active.get(entry));
      this.#entries.delete(entry);
      if (nextAtMs !== undefined) this.note(runId, nextAtMs);
    } catch (error) {
      circle.note(`Attending to ${runId}`, error);
      // Behind the others, so that runs which keep failing starve none.
      this.#entries.delete(entry);
      this.note(runId, circle.clock.wallMs() + RETRY_MS);
    }
    this.#active.delete(entry);
  }
}
