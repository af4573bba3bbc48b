import type { Circle } from '../../core/coordination/circle.ts';
import { cached, padded, rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import {
  act,
  type Act,
  type CertifiedAct,
  matterName,
  matterOf,
  runOf,
  verifyAct,
} from '../../core/protocol/acts/act.ts';
import type { SignedAmendment } from '../../core/protocol/acts/amendment.ts';
import { matterIn, type Petition, rule, type Ruled, runRefOf } from '../../core/protocol/acts/petition.ts';
import { text, uint, versioned } from '../../core/protocol/codec.ts';
import type { SignedHeader } from '../../core/protocol/manifest.ts';
import { unlessInvalid } from '../../core/protocol/protocol-error.ts';
import type { CertifiedRoster, Roster } from '../../core/protocol/roster.ts';

const storedAct = versioned('act', 1, act);

const prefixOf = (runId: string): string => `${encodeURIComponent(runId)} `;

/** The acts of one block, which take effect together. */
export type Sitting = Act[];

/** Every act that has become final, in the order that all witnesses agree on, and the latest on each matter. */
export class Register {
  readonly #latest: Table<Act>;
  readonly #log: Table<Act>;
  /** The matter of each act, by its run and its number. */
  readonly #byRun: Table<string>;
  /** The number of the last act, which may have been forgotten. */
  readonly #counts: Table<number>;
  /** The rosters from before the ledger, under which a run may have been amended already. */
  readonly #ancestors: CertifiedRoster[];
  length = 0;

  private constructor({ disk }: Circle, ancestors: CertifiedRoster[]) {
    this.#latest = cached(disk.table('final/matters', storedAct));
    this.#log = disk.table('final/acts', storedAct);
    this.#byRun = disk.table('final/acts-by-run', versioned('matter', 1, text(256)));
    this.#counts = disk.table('final/act-count', versioned('count of acts', 1, uint));
    this.#ancestors = ancestors;
  }

  static async open(circle: Circle, first: Roster): Promise<Register> {
    const register = new Register(circle, circle.rosters.slice(0, first.version));
    register.length = (await register.#counts.get('')) ?? 0;
    return register;
  }

  /** Numbered from 1, with gaps where runs have expired. */
  async after(number: number, limit: number): Promise<{ number: number; act: Act }[]> {
    const rows = await this.#log.scan({ after: padded(number), limit });
    return rows.map(({ key, value }) => ({ number: Number(key), act: value }));
  }

  async *all(): AsyncGenerator<{ number: number; act: Act }> {
    for await (const { key, value } of rowsOf(this.#log)) yield { number: Number(key), act: value };
  }

  async clear(): Promise<void> {
    for await (const row of rowsOf(this.#byRun)) this.forget([row]);
  }

  async knows(runId: string): Promise<boolean> {
    return (await this.#byRun.scan({ prefix: prefixOf(runId), limit: 1 })).length > 0;
  }

  async rowsOfRuns(runIds: string[]): Promise<{ key: string; value: string }[]> {
    const rows = [];
    for (const runId of runIds) for await (const row of rowsOf(this.#byRun, prefixOf(runId))) rows.push(row);
    return rows;
  }

  forget(rows: { key: string; value: string }[]): void {
    for (const { key, value: matter } of rows) {
      this.#latest.delete(matter);
      this.#log.delete(key.slice(key.lastIndexOf(' ') + 1));
      this.#byRun.delete(key);
    }
  }

  latest(matter: string, sitting: Sitting = []): Promise<Act | undefined> {
    const sat = sitting.findLast((each) => matterOf(each) === matter);
    return sat ? Promise.resolve(sat) : this.#latest.get(matter);
  }

  async amendmentsOf(
    { signed, amended }: { signed: SignedHeader; amended: CertifiedAct | null },
    sitting: Sitting,
  ): Promise<SignedAmendment[]> {
    const run = runRefOf(signed);
    const of = { run, header: signed.header };
    const terms =
      (await this.latest(matterName(run, 'terms', run.manifestHash), sitting)) ??
      (amended && unlessInvalid(() => verifyAct('terms', amended, of, this.#ancestors)));
    return terms?.type === 'terms' ? terms.chain : [];
  }

  /** Changes nothing. */
  async rule(asked: Petition, roster: Roster, sitting: Sitting = []): Promise<Ruled> {
    const known = await this.latest(matterIn(asked), sitting);
    return rule(asked, {
      known,
      chain: 'signed' in asked ? await this.amendmentsOf(asked, sitting) : [],
      roster,
    });
  }

  /** An act that repeats the last on its matter is listed again, for an executor that has lost it. */
  enact(sitting: Sitting): void {
    for (const each of sitting) this.file(this.length + 1, each);
  }

  /** In the order of their numbers. */
  file(number: number, each: Act): void {
    this.#latest.put(matterOf(each), each);
    this.#log.put(padded(number), each);
    this.#byRun.put(prefixOf(runOf(each).runId) + padded(number), matterOf(each));
    this.count(number);
  }

  count(length: number): void {
    this.#counts.put('', (this.length = length));
  }
}
