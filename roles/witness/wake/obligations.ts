import type { Stretch } from '../../../core/coordination/wake/calls.ts';
import type { Archive } from '../../../core/journal/archive.ts';
import type { Disk } from '../../../core/journal/disk.ts';
import type { Listed } from '../../../core/journal/horizon/horizons.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { type Infer, struct, versioned } from '../../../core/protocol/codec.ts';
import { type Dossier, tenureIn, timerOwedIn } from '../../../core/protocol/dossier.ts';
import { runId } from '../../../core/protocol/manifest.ts';
import { publicKey } from '../../../core/protocol/signature.ts';
import { nameOfTimer, sameTimer, type Timer, timerFields } from '../../../core/protocol/timer.ts';

const obligation = versioned('obligation', 1, struct({ ...timerFields, runId, executor: publicKey }));

/**
 * Each run's next timer, by time. It is written with the head that sets or serves it, so unlike a horizon it has no
 * gap after a crash, and names the run's present leader.
 */
export class Obligations {
  readonly #archive: Archive;
  readonly #table: Table<Infer<typeof obligation>>;

  constructor(disk: Disk, archive: Archive) {
    this.#archive = archive;
    this.#table = disk.table('obligations', obligation);
    archive.on('change', (now, before) => {
      const [was, is] = [before ? timerOwedIn(before) : null, timerOwedIn(now)];
      if (sameTimer(was, is) && (!is || now.last === before?.last)) return;
      const { id, executor } = tenureIn(now);
      if (was) this.#table.delete(nameOfTimer(was));
      if (is) this.#table.put(nameOfTimer(is), { ...is, runId: id.runId, executor });
    });
  }

  /** The run whose next timer this is. */
  async runOf(timer: Timer): Promise<Dossier | undefined> {
    const row = await this.#table.get(nameOfTimer(timer));
    const dossier = row && (await this.#archive.get(row.runId));
    return dossier && sameTimer(timerOwedIn(dossier), timer) ? dossier : undefined;
  }

  /** Reads little when little is due, as is nearly always so. */
  async due({ after, untilMs, limit }: Stretch): Promise<Listed[]> {
    const from = after ? nameOfTimer(after) : undefined;
    const [first] = await this.#table.scan({ after: from, limit: 1 });
    if (!first || first.value.dueAtMs > untilMs) return [];
    const rows = await this.#table.scan({ after: from, limit });
    return rows.flatMap(({ value: { dueAtMs, handle, executor } }) =>
      dueAtMs <= untilMs ? [{ dueAtMs, handle, executor }] : [],
    );
  }
}
