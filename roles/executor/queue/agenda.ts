import type { Table, Tables } from '../../../core/journal/tables.ts';
import { struct, text, uint, versioned } from '../../../core/protocol/codec.ts';
import type { Lane } from './lanes.ts';

const RECOVERY_ROWS = 1000;
const TIME_DIGITS = 16;

const row = versioned('agenda row', 1, struct({ lane: text(512), dueAtMs: uint }));

export interface Appointment {
  runId: string;
  lane: Lane;
  dueAtMs: number;
}

const keyOf = ({ runId, lane, dueAtMs }: Appointment): string =>
  `${lane} ${String(dueAtMs).padStart(TIME_DIGITS, '0')} ${runId}`;

/**
 * When each unfinished run next needs a replay, so that dormant runs cost no memory. It says only when to
 * look: what to do is read from the journal. It may err towards looking too soon, and never too late.
 */
export class Agenda {
  /** The runs whose messages are in memory, and would be lost in a crash. */
  readonly #active: Table<Omit<Appointment, 'runId'>>;
  readonly #byTime: Table<Omit<Appointment, 'runId'>>;
  readonly #byRun: Table<Omit<Appointment, 'runId'>>;

  constructor(tables: Tables) {
    this.#active = tables.table('index/active', row);
    this.#byTime = tables.table('index/due', row);
    this.#byRun = tables.table('index/due-by-run', row);
  }

  /** Makes every run that was active when the process stopped due at once. */
  async recover(): Promise<void> {
    for (let after: string | undefined; ;) {
      const rows = await this.#active.scan({ after, limit: RECOVERY_ROWS });
      for (const { key: runId, value } of rows)
        this.deactivate(runId, await this.appointmentOf(runId), { runId, ...value });
      after = rows.at(-1)?.key;
      if (rows.length < RECOVERY_ROWS) return;
    }
  }

  /** Call no later than the tick of the append that makes a replay necessary. */
  activate(runId: string, lane: Lane): void {
    this.#active.put(runId, { lane, dueAtMs: 0 });
  }

  /** Call once the journal is durable. Without `next`, only an outside event will wake the run. */
  deactivate(runId: string, previous: Appointment | undefined, next: Appointment | undefined): void {
    if (previous) this.cancel(previous);
    if (next) this.book(next);
    this.#active.delete(runId);
  }

  book(appointment: Appointment): void {
    this.#byTime.put(keyOf(appointment), appointment);
    this.#byRun.put(appointment.runId, appointment);
  }

  cancel(appointment: Appointment): void {
    this.#byTime.delete(keyOf(appointment));
    this.#byRun.delete(appointment.runId);
  }

  async appointmentOf(runId: string): Promise<Appointment | undefined> {
    const found = await this.#byRun.get(runId);
    return found && { runId, ...found };
  }

  /** Every lane that has an appointment. */
  async *lanes(): AsyncGenerator<Lane> {
    for (let after: string | undefined; ;) {
      const [first] = await this.#byTime.scan({ after, limit: 1 });
      if (!first) return;
      yield first.value.lane;
      // Sorts after every time.
      after = `${first.value.lane} :`;
    }
  }

  async earliest(lane: Lane, limit: number): Promise<Appointment[]> {
    const rows = await this.#byTime.scan({ prefix: `${lane} `, limit });
    return rows.map(({ key, value }) => ({ runId: key.slice(key.lastIndexOf(' ') + 1), ...value }));
  }
}
