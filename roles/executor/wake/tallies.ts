import type { Circle } from '../../../core/coordination/circle.ts';
import { MAX_SERVICES_REPORTED } from '../../../core/coordination/messages.ts';
import { nameOfService, totalsOf } from '../../../core/coordination/wake/comparison.ts';
import { padded, rowsOf } from '../../../core/journal/disk.ts';
import type { Table } from '../../../core/journal/tables.ts';
import { type Infer, struct, uint, versioned } from '../../../core/protocol/codec.ts';
import { dayOf } from '../../../core/protocol/timer.ts';
import {
  addTallies,
  NO_WAKES,
  RECEIPT,
  service,
  type Service,
  type SignedReceipt,
  tally,
  type Tally,
  TALLY_DAYS,
  type Wake,
} from '../../../core/protocol/wake-receipt.ts';

const PRUNE_MS = 3_600_000;

const row = versioned('tally', 1, struct({ day: uint, service, tally }));
type Row = Infer<typeof row>;

/** What this executor has counted for each wake service, day by day. */
export class Tallies {
  readonly #circle: Circle;
  readonly #table: Table<Row>;
  /** Every row from `#firstDay` on. No earlier one is added to, even if the clock goes back. */
  readonly #recent = new Map<string, Row>();
  /** The row that was last added to, by service. */
  readonly #latest = new Map<string, Row>();
  #firstDay: number;

  private constructor(circle: Circle) {
    this.#circle = circle;
    this.#table = circle.disk.table('tallies', row);
    this.#firstDay = dayOf(circle.clock.wallMs());
  }

  static async open(circle: Circle): Promise<Tallies> {
    const tallies = new Tallies(circle);
    for await (const { key, value } of rowsOf(tallies.#table))
      if (value.day >= tallies.#firstDay) tallies.#recent.set(key, value);
    circle.serve('tallies', async (firstDay) =>
      [...totalsOf(await tallies.#since(firstDay)).values()].slice(0, MAX_SERVICES_REPORTED),
    );
    circle.repeat('Forgetting old tallies', PRUNE_MS, () => tallies.#prune());
    return tallies;
  }

  add(to: Service, more: Tally): void {
    const day = Math.max(this.#firstDay, dayOf(this.#circle.clock.wallMs()));
    const key = `${padded(day)} ${nameOfService(to)}`;
    const next = { day, service: to, tally: addTallies(this.#recent.get(key)?.tally ?? NO_WAKES, more) };
    this.#recent.set(key, next);
    this.#latest.set(nameOfService(to), next);
    this.#table.put(key, next);
  }

  /** For wakes that have just been added. A total is on disk before it is signed, so that it never falls. */
  async countersign(to: Service, wakes: Wake[]): Promise<SignedReceipt> {
    const latest = this.#latest.get(nameOfService(to)) as Row;
    await this.#circle.disk.sync();
    return this.#sign(latest, wakes);
  }

  async receiptsFor(of: Service, firstDay: number): Promise<SignedReceipt[]> {
    const rows = (await this.#since(firstDay)).filter(
      (each) => nameOfService(each.service) === nameOfService(of),
    );
    if (rows.length > 0) await this.#circle.disk.sync();
    return rows.slice(-TALLY_DAYS).map((each) => this.#sign(each, []));
  }

  #sign(counted: Row, wakes: Wake[]): SignedReceipt {
    const { id, keyPair } = this.#circle;
    const receipt = { ...counted, circle: id, executor: keyPair.publicKey, wakes };
    return { receipt, signature: RECEIPT.sign(receipt, keyPair) };
  }

  async #since(firstDay: number): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const { value } of rowsOf(this.#table, '', padded(firstDay))) rows.push(value);
    return rows;
  }

  async #prune(): Promise<void> {
    const today = dayOf(this.#circle.clock.wallMs());
    this.#firstDay = Math.max(this.#firstDay, today - 1);
    for (const [key, { day }] of this.#recent) if (day < this.#firstDay) this.#recent.delete(key);
    for await (const { key, value } of rowsOf(this.#table)) {
      if (value.day > today - TALLY_DAYS) return;
      this.#table.delete(key);
    }
  }
}
