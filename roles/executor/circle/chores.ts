import type { Circle } from '../../../core/coordination/circle.ts';
import { rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';

const AT_ONCE = 128;
const MAX_QUEUED = 4096;
const SWEEP_PAUSE_MS = 2000;

/** Work on runs that needs a quorum. A table lists what is owed, and is gone through until the work has emptied it. */
export class Chores {
  readonly #circle: Circle;
  readonly #what: string;
  readonly #owed: Table<object>;
  readonly #work: (runId: string) => Promise<void>;
  readonly #queued = new Set<string>();
  #active = 0;
  #onRoom: (() => void) | undefined;

  constructor(circle: Circle, what: string, owed: Table<object>, work: (runId: string) => Promise<void>) {
    this.#circle = circle;
    this.#what = what;
    this.#owed = owed;
    this.#work = work;
  }

  get #canWork(): boolean {
    const circle = this.#circle;
    return circle.witnesses.length > 0 && circle.hasQuorum && !circle.isClosed;
  }

  start(): void {
    this.#circle.repeat(this.#what, SWEEP_PAUSE_MS, async () => {
      if (!this.#canWork || this.#active > 0) return;
      for await (const { key } of rowsOf(this.#owed)) {
        if (!this.#canWork) return;
        this.add(key);
        if (this.#queued.size >= AT_ONCE) await new Promise<void>((resolve) => (this.#onRoom = resolve));
      }
    });
  }

  /** Spares a run that is in the table the wait for the next sweep. */
  add(runId: string): void {
    if (!this.#canWork || this.#queued.size === MAX_QUEUED) return;
    this.#queued.add(runId);
    if (this.#active < AT_ONCE) void this.#drain();
  }

  async #drain(): Promise<void> {
    this.#active++;
    for (const runId of this.#queued) {
      this.#queued.delete(runId);
      if (this.#queued.size === 0) this.#onRoom?.();
      await this.#work(runId).catch((error: unknown) => this.#circle.note(this.#what, error));
    }
    this.#active--;
  }
}
