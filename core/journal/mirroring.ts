import type { Entry, Op } from '../protocol/entry.ts';
import type { Code } from '../protocol/manifest.ts';

type MirrorOp = Op<'mirror.begin' | 'mirror.skip' | 'mirror.stamp' | 'mirror.end'>;

/** Where a run stands with another World (§10.4), folded from its entries. */
export class Mirroring {
  /** The app whose World advances the run. Undefined while the circle does. */
  app: string | undefined;
  /** The last slot of that World's log that is accounted for. An adoption leaves it as it is. */
  slot = 0;
  /** How many of that World's events have been left out. */
  skipped = 0;
  /** Whether an event has come from that World since it was given the run. */
  hasNews = false;
  /** What the last adoption pinned. */
  code: Code | undefined;
  #stampMs: number | undefined;

  /** Without the slots, which only a RunView counts. */
  static of(entries: Entry[]): Pick<Mirroring, 'isOn' | 'code'> {
    const mirroring = new Mirroring();
    for (const { op } of entries)
      if (op.type === 'mirror.begin' || op.type === 'mirror.end') mirroring.observe(op);
    return mirroring;
  }

  get isOn(): boolean {
    return this.app !== undefined;
  }

  observe(op: MirrorOp): void {
    switch (op.type) {
      case 'mirror.begin':
        return void Object.assign(this, { app: op.app, slot: op.slot, hasNews: false });
      case 'mirror.skip':
        this.skipped++;
        return this.noteEvent();
      case 'mirror.stamp':
        return void (this.#stampMs = op.atMs);
      case 'mirror.end':
        return void Object.assign(this, { app: undefined, code: op.code });
    }
  }

  noteEvent(): void {
    if (!this.isOn) return;
    this.slot++;
    this.hasNews = true;
  }

  /** The entry at the time that the other World gave it. Show it every entry, in order. */
  asStamped(entry: Entry): Entry {
    const physicalMs = this.#stampMs;
    if (physicalMs === undefined || entry.op.type === 'transcript.commit') return entry;
    this.#stampMs = undefined;
    return { op: entry.op, at: { physicalMs, logical: 0 } };
  }
}
