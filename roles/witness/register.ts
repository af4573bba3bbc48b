import type { Circle } from '../../core/coordination/circle.ts';
import { cached, CACHED_ROWS, padded } from '../../core/journal/disk.ts';
import type { Table } from '../../core/journal/tables.ts';
import {
  act,
  type Act,
  type CertifiedAct,
  matterName,
  matterOf,
  verifyAct,
} from '../../core/protocol/acts/act.ts';
import type { SignedAmendment } from '../../core/protocol/acts/amendment.ts';
import { matterIn, type Petition, rule, type Ruled, runRefOf } from '../../core/protocol/acts/petition.ts';
import { versioned } from '../../core/protocol/codec.ts';
import type { SignedHeader } from '../../core/protocol/manifest.ts';
import { unlessInvalid } from '../../core/protocol/protocol-error.ts';
import type { CertifiedRoster, Roster } from '../../core/protocol/roster.ts';

const storedAct = versioned('act', 1, act);

/** The acts of one block, which take effect together. */
export type Sitting = Act[];

/** Every act that has become final, in the order that all witnesses agree on, and the latest on each matter. */
export class Register {
  readonly #latest: Table<Act>;
  readonly #log: Table<Act>;
  /** The rosters from before the ledger, under which a run may have been amended already. */
  readonly #ancestors: CertifiedRoster[];
  length = 0;

  private constructor({ disk }: Circle, ancestors: CertifiedRoster[]) {
    this.#latest = cached(disk.table('final/matters', storedAct), CACHED_ROWS);
    this.#log = disk.table('final/acts', storedAct);
    this.#ancestors = ancestors;
  }

  static async open(circle: Circle, first: Roster): Promise<Register> {
    const register = new Register(circle, circle.rosters.slice(0, first.version));
    const [last] = await register.#log.scan({ reverse: true, limit: 1 });
    register.length = Number(last?.key ?? 0);
    return register;
  }

  async after(length: number, limit: number): Promise<Act[]> {
    return (await this.#log.scan({ after: padded(length), limit })).map(({ value }) => value);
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
    for (const each of sitting) {
      this.#latest.put(matterOf(each), each);
      this.#log.put(padded(++this.length), each);
    }
  }
}
