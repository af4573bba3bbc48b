import type { Circle } from '../../core/coordination/circle.ts';
import { cached, padded, rowsOf } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import { codeOf } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { batch, type Batch } from '../../core/protocol/checkpoint/certificate.ts';
import { decode, encode, type Infer, struct, uint, versioned } from '../../core/protocol/codec.ts';
import { type CoordinationEvent, eventBlock } from '../../core/protocol/coordination-events.ts';
import { breach, type Breach } from '../../core/protocol/custody/attestation.ts';
import { ProtocolError } from '../../core/protocol/protocol-error.ts';
import type { RecapRow } from '../../core/protocol/recap.ts';
import { standing, type Standing } from '../../core/protocol/reducer.ts';
import { roster, type Roster } from '../../core/protocol/roster.ts';
import { BlockReading, type Judged } from './block-reading.ts';
import { type Decided, Proposals } from './proposals.ts';
import { Register } from './register.ts';
import { Watchers } from './watchers.ts';

const REREAD_MS = 2000;
const REMEMBERED_BATCHES = 4096;
const PROGRESS = 'progress';

/** The circle's Autobase, as a list of blocks. The simulator has its own. */
export interface Ledger {
  /** Blocks below this will never move. */
  readonly finalLength: number;
  /** Whether this witness's signature counts towards finality yet. */
  readonly isIndexer: boolean;
  /** How many witnesses' signatures do. */
  readonly indexers: number;
  readonly systemKey: Uint8Array;
  /** Has at least `length` blocks be final here without reading them, from the state that this key names. */
  skipTo(systemKey: Uint8Array, length: number): Promise<void>;
  read(index: number): Promise<Uint8Array>;
  /** Resolves once the block is written, which is well before it is final. */
  append(block: Uint8Array): Promise<void>;
  onUpdate(listener: () => void): void;
}

export interface Recapping {
  /** Called with the state before each block that admits a witness. */
  write(position: number, rows: AsyncIterable<RecapRow>): Promise<void>;
  resume(finals: Finals): Promise<void>;
  start(finals: Finals): void;
}

const progress = versioned(
  'reducer progress',
  1,
  struct({ applied: uint, skipped: uint, standings: uint, roster }),
);

/** Runs the reducer over the final part of the ledger. */
export class Finals {
  readonly register: Register;
  /** Every one that the reducer has reached, and those from before the ledger. */
  readonly rosters: Roster[] = [];
  readonly #circle: Circle;
  readonly #ledger: Ledger;
  readonly #standings: Table<Standing>;
  readonly #rosters: Table<Roster>;
  readonly #breaches: Table<Breach>;
  readonly #progressRow: Table<Infer<typeof progress>>;
  readonly #applying = new Rounds(() => this.#applyFinal());
  readonly #watchers: Watchers;
  readonly #proposals: Proposals;
  /** The latest batches of checkpoints. One that is forgotten too soon is proposed again. */
  readonly #batches = new Set<string>();
  /** Applying a block and loading a recap never overlap. */
  readonly #turns = new KeyedLock();
  #recaps: Recapping | undefined;
  #progress: Infer<typeof progress>;

  private constructor(circle: Circle, ledger: Ledger, first: Roster, register: Register) {
    this.register = register;
    this.#circle = circle;
    this.#ledger = ledger;
    this.#watchers = new Watchers(circle.clock);
    this.#proposals = new Proposals({ ledger, clock: circle.clock, watchers: this.#watchers });
    this.#standings = cached(circle.disk.table('final/standings', standing));
    this.#rosters = circle.disk.table('final/rosters', roster);
    this.#breaches = circle.disk.table('final/breaches', breach);
    this.#progressRow = circle.disk.table('final/progress', progress);
    this.#progress = { applied: 0, skipped: 0, standings: 0, roster: first };
  }

  static async open(circle: Circle, ledger: Ledger, recaps?: Recapping): Promise<Finals> {
    // The ledger begins with the circle's first witness.
    const { base } = circle.roster;
    const isOfLedger = (each: Roster): boolean =>
      base !== null && each.base !== null && sameBytes(each.base, base);
    const first = circle.rosters.map((each) => each.roster).find(isOfLedger) ?? circle.roster;
    const finals = new Finals(circle, ledger, first, await Register.open(circle, first));
    finals.#progress = (await finals.#progressRow.get(PROGRESS)) ?? finals.#progress;
    finals.rosters.push(...circle.rosters.slice(0, first.version).map((each) => each.roster), first);
    for await (const { value } of rowsOf(finals.#rosters)) finals.rosters.push(value);
    await recaps?.resume(finals);
    finals.#recaps = recaps;
    recaps?.start(finals);
    ledger.onUpdate(() => finals.#applySoon());
    finals.#applySoon();
    return finals;
  }

  /** The roster that the reducer has reached, which the witnesses may not have signed yet. */
  get roster(): Roster {
    return this.#progress.roster;
  }

  /** How many blocks it has applied. */
  get position(): number {
    return this.#progress.applied;
  }

  /** How many of those it has only a recap of. */
  get skipped(): number {
    return this.#progress.skipped;
  }

  /** How many runs it has a standing for. */
  get standings(): number {
    return this.#progress.standings;
  }

  /** Replaces the reducer's state with that after `position` blocks. `marks` are stored with its first and last writes. */
  async load(
    position: number,
    rows: AsyncIterable<RecapRow>,
    marks: Record<'before' | 'after', () => void>,
  ): Promise<void> {
    await this.#turns.run('', async () => {
      if (position <= this.position) return;
      marks.before();
      for await (const { key } of rowsOf(this.#standings)) this.#standings.delete(key);
      await this.register.clear();
      let standings = 0;
      for await (const row of rows) {
        standings += Number(row.type === 'standing');
        if (row.type === 'standing') this.#standings.put(row.standing.signed.header.runId, row.standing);
        else if (row.type === 'breach') this.#keepBreach(row.breach);
        else if (row.type === 'act') this.register.file(row.number, row.act);
        else if (row.type === 'acts') this.register.count(row.count);
        else this.#keepRoster(row.roster);
      }
      this.#progress = {
        applied: position,
        skipped: position,
        standings,
        roster: this.rosters.at(-1) ?? this.roster,
      };
      this.#progressRow.put(PROGRESS, this.#progress);
      marks.after();
    });
    this.#applySoon();
  }

  rosterAt(version: number): Promise<Roster | undefined> {
    return this.#rosters.get(padded(version));
  }

  standingOf(runId: string): Promise<Standing | undefined> {
    return this.#standings.get(runId);
  }

  /** The number of the run's last closed epoch, or -1. */
  async lastClosed(runId: string): Promise<number> {
    return (await this.standingOf(runId))?.last?.closes.epoch ?? -1;
  }

  /** Whether the reducer has anything on the run. */
  async knows(runId: string): Promise<boolean> {
    return (await this.standingOf(runId)) !== undefined || this.register.knows(runId);
  }

  hasTaken(of: Batch): boolean {
    return this.#batches.has(toHex(encode(batch, of)));
  }

  breachOf(contract: string, period: number): Promise<Breach | undefined> {
    return this.#breaches.get(`${contract} ${padded(period)}`);
  }

  async breachesOf(contract: string): Promise<Breach[]> {
    const found = [];
    for await (const { value } of rowsOf(this.#breaches, `${contract} `)) found.push(value);
    return found;
  }

  propose(event: CoordinationEvent): Promise<Decided> {
    return this.#proposals.make(event);
  }

  reach(position: number): Promise<void> {
    return this.until(() => this.#progress.applied >= position);
  }

  /** Waits, within a deadline, for something that applying a block may bring about. */
  until(isDone: () => boolean, deadlineMs?: number): Promise<void> {
    return this.#watchers.until(isDone, deadlineMs);
  }

  #applySoon(): void {
    this.#applying.request().catch((error: unknown) => {
      this.#circle.note('Applying final events', error);
      // After a skip, a block is fetched only when it is read.
      if (codeOf(error) === 'BLOCK_UNAVAILABLE') this.#circle.clock.after(REREAD_MS, () => this.#applySoon());
    });
  }

  async #applyFinal(): Promise<void> {
    while (this.#progress.applied < this.#ledger.finalLength && !this.#circle.isClosed) {
      const { position } = this;
      const block = await this.#ledger.read(position);
      const judged = await this.#turns.run(
        '',
        async () => position === this.position && this.#apply(eventsIn(block)),
      );
      if (!judged) continue;
      this.#proposals.settle(block, judged, this.position);
      this.#watchers.review();
    }
  }

  /** A block's effects are written in one tick, so a crash never leaves one half applied. */
  async #apply(events: CoordinationEvent[]): Promise<Judged[]> {
    const reading = new BlockReading(this, this.#progress.applied);
    const judged = [];
    for (const event of events) judged.push(await reading.judge(event));

    const admits = ({ newcomer }: Roster): boolean => newcomer !== null && this.roster.newcomer === null;
    if (reading.rosters.some(admits)) await this.#recaps?.write(this.position, this.#rows());
    let { standings } = this.#progress;
    for (const runId of new Set([...reading.standings.keys(), ...reading.expired]))
      standings +=
        Number(!reading.expired.includes(runId)) - Number((await this.standingOf(runId)) !== undefined);
    const forgotten = await this.register.rowsOfRuns(reading.expired);
    for (const [runId, next] of reading.standings) this.#standings.put(runId, next);
    for (const found of reading.breaches) this.#keepBreach(found);
    for (const next of reading.rosters) this.#keepRoster(next);
    for (const runId of reading.expired) this.#standings.delete(runId);
    this.register.forget(forgotten);
    this.register.enact(reading.acts);
    for (const taken of reading.batches) this.#batches.add(toHex(encode(batch, taken)));
    for (const oldest of this.#batches)
      if (this.#batches.size <= REMEMBERED_BATCHES || !this.#batches.delete(oldest)) break;
    this.#progress = {
      ...this.#progress,
      applied: this.#progress.applied + 1,
      standings,
      roster: reading.roster,
    };
    this.#progressRow.put(PROGRESS, this.#progress);
    return judged;
  }

  #keepBreach(found: Breach): void {
    this.#breaches.put(`${toHex(found.contract)} ${padded(found.period)}`, found);
  }

  #keepRoster(next: Roster): void {
    this.#rosters.put(padded(next.version), next);
    this.rosters[next.version] = next;
  }

  async *#rows(): AsyncGenerator<RecapRow> {
    for await (const { value } of rowsOf(this.#rosters)) yield { type: 'roster', roster: value };
    for await (const { value } of rowsOf(this.#standings)) yield { type: 'standing', standing: value };
    for await (const { value } of rowsOf(this.#breaches)) yield { type: 'breach', breach: value };
    for await (const { number, act } of this.register.all()) yield { type: 'act', number, act };
    yield { type: 'acts', count: this.register.length };
  }
}

/** A malformed block has no events, for every witness alike. One of a later format stops this witness instead. */
export function eventsIn(block: Uint8Array): CoordinationEvent[] {
  try {
    return decode(eventBlock, block);
  } catch (error) {
    if (error instanceof ProtocolError && error.code !== 'FORMAT_UNSUPPORTED') return [];
    throw error;
  }
}
