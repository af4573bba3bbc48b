import { toHex } from '../../core/protocol/bytes.ts';
import { type Batch, isBatchAccepted } from '../../core/protocol/checkpoint/certificate.ts';
import type { CoordinationEvent, EventOf } from '../../core/protocol/coordination-events.ts';
import type { Breach } from '../../core/protocol/custody/attestation.ts';
import { enrol } from '../../core/protocol/enrolment.ts';
import { reduceBarrier, reduceMotion } from '../../core/protocol/motion.ts';
import {
  isExpiryAccepted,
  reduceBreach,
  reduceCertificate,
  reduceClosure,
  type Standing,
} from '../../core/protocol/reducer.ts';
import type { Refusal } from '../../core/protocol/refusal.ts';
import type { Roster } from '../../core/protocol/roster.ts';
import type { Register, Sitting } from './register.ts';

/** What is final before the block. */
export interface Before {
  readonly roster: Roster;
  readonly register: Register;
  /** Every one up to `roster`. */
  readonly rosters: Roster[];
  standingOf(runId: string): Promise<Standing | undefined>;
  breachOf(contract: string, period: number): Promise<Breach | undefined>;
}

/** `refused` names the check that an event failed. One that a party signed has a `refusal` for that party too. */
export interface Judged {
  refused: string | null;
  refusal?: Refusal;
}

const TAKEN: Judged = { refused: null };
const refusing = (refusal: Refusal): Judged => ({ refused: refusal.code, refusal });

/** Hands the events of one final block to their reducers, each in the light of those before it. It stores nothing. */
export class BlockReading {
  readonly standings = new Map<string, Standing>();
  readonly breaches: Breach[] = [];
  readonly rosters: Roster[] = [];
  readonly acts: Sitting = [];
  readonly batches: Batch[] = [];
  readonly expired: string[] = [];
  readonly #before: Before;
  readonly #position: number;

  constructor(before: Before, position: number) {
    this.#before = before;
    this.#position = position;
  }

  get roster(): Roster {
    return this.rosters.at(-1) ?? this.#before.roster;
  }

  async judge(event: CoordinationEvent): Promise<Judged> {
    switch (event.type) {
      case 'closure':
      case 'certificate':
        return this.#judgeForRun(event);
      case 'breach':
        return this.#judgeBreach(event);
      case 'enrolment': {
        const admission = enrol(this.roster, event.enrolment);
        return this.#change('roster' in admission ? admission.roster : undefined);
      }
      case 'barrier':
        return this.#change(reduceBarrier(this.roster, event.signatures));
      case 'motion': {
        const change = reduceMotion(this.roster, event.signed);
        return 'refused' in change ? refusing(change.refused) : this.#change(change.roster);
      }
      case 'petition': {
        const ruled = await this.#before.register.rule(event.petition, this.roster, this.acts);
        if ('refused' in ruled) return refusing(ruled.refused);
        this.acts.push(ruled.act);
        return TAKEN;
      }
      case 'checkpoints':
        if (!isBatchAccepted(event.batch, event.signatures, this.roster)) return { refused: 'witness set' };
        this.batches.push(event.batch);
        return TAKEN;
      case 'expiry':
        if (!isExpiryAccepted(event, this.roster)) return { refused: 'witness set' };
        this.expired.push(...event.expiry.runIds);
        return TAKEN;
      case 'indexers':
        return TAKEN;
    }
  }

  #change(next: Roster | undefined): Judged {
    if (!next) return { refused: 'roster' };
    this.rosters.push(next);
    return TAKEN;
  }

  async #judgeForRun(event: EventOf<'closure' | 'certificate'>): Promise<Judged> {
    const { runId } = event.signed.header;
    const known = this.standings.get(runId) ?? (await this.#before.standingOf(runId));
    const chain = event.type === 'closure' ? await this.#before.register.amendmentsOf(event, this.acts) : [];
    const verdict =
      event.type === 'closure'
        ? reduceClosure(known, event, this.roster, {
            amended: chain.at(-1)?.amendment.terms,
            rosters: event.floor
              ? [...this.#before.rosters, ...this.rosters].map((roster) => ({ roster }))
              : [],
          })
        : reduceCertificate(known, event, this.roster);
    if ('refused' in verdict) return verdict;
    this.standings.set(runId, verdict.standing);
    return TAKEN;
  }

  async #judgeBreach(event: EventOf<'breach'>): Promise<Judged> {
    const found = reduceBreach(this.roster, event, this.#position);
    if (!found) return { refused: 'breach' };
    const [contract, { period }] = [toHex(found.contract), found];
    const isKnown = this.breaches.some((each) => toHex(each.contract) === contract && each.period === period);
    if (!isKnown && !(await this.#before.breachOf(contract, period))) this.breaches.push(found);
    return TAKEN;
  }
}
