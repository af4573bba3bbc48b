import { randomInt } from 'node:crypto';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Contracts } from '../../../core/coordination/custody/contracts.ts';
import type { Vendors } from '../../../core/coordination/vendors/vendors.ts';
import { Pacer } from '../../../core/node/pacer.ts';
import { Rounds } from '../../../core/node/rounds.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { attest, type SignedAttestation } from '../../../core/protocol/custody/attestation.ts';
import {
  type Contract,
  periodAt,
  periodsOf,
  startOfPeriod,
} from '../../../core/protocol/custody/contract.ts';
import type { Spot } from '../../../core/protocol/custody/lot.ts';
import {
  adjourn,
  type Finding,
  hear,
  type Occasion,
  retryMsOf,
  type Sitting,
} from '../../../core/protocol/custody/sitting.ts';
import { linkOf } from '../../../core/protocol/custody/tickets.ts';
import type { Finals } from '../finals.ts';
import type { Fitness } from '../fitness.ts';
import type { Catalogue } from './catalogue.ts';
import { examine, type Examined } from './examiner.ts';
import type { Minutes } from './minutes.ts';
import { pressBreach } from './prosecution.ts';

/** The wall clock may jump, and a timer cannot hold a long period. */
const LONGEST_PAUSE_MS = 60_000;
const AFTER_ERROR_MS = 1000;
/** Someone is waiting for the verdict, and silence will not count against the custodian. */
const ASKED_RETRY_MS = 250;

export interface JurorParts {
  circle: Circle;
  vendors: Vendors;
  contracts: Contracts;
  finals: Finals;
  fitness: Fitness;
  minutes: Minutes;
  /** Which the custodian does not have, and from which the customer's chain for tickets derives. */
  admission: Uint8Array;
}

/** This witness's duty under one contract: challenges at times of its own choosing, and one word on each period. */
export class Juror {
  lastAudit: Examined | null = null;
  readonly #parts: JurorParts;
  readonly #hash: Uint8Array;
  readonly #catalogue: Catalogue;
  readonly #pacer: Pacer;
  /** Those who ask together share a challenge, so that asking cannot crowd the custodian. */
  readonly #asked = new Rounds(async () => void (this.#lastAsked = await this.#put('asked')));
  #lastAsked: Examined | null = null;
  #sitting: Sitting | undefined;
  /** When the challenges that are left of the sitting fall due, earliest first. Nobody else knows. */
  #dueAtMs: number[] | undefined;
  #attestedThrough = -1;
  /** The period of each witness's last accusation that was followed up. */
  readonly #accusers = new Map<PeerId, number>();

  private constructor(parts: JurorParts, hash: Uint8Array, catalogue: Catalogue) {
    const { circle } = parts;
    this.#parts = parts;
    this.#hash = hash;
    this.#catalogue = catalogue;
    this.#pacer = new Pacer(circle.clock, 0, () =>
      this.#turn().catch((error: unknown) => {
        circle.note('Auditing a custodian', error);
        return AFTER_ERROR_MS;
      }),
    );
  }

  static async open(parts: JurorParts, contract: Contract, catalogue: Catalogue): Promise<Juror> {
    const juror = new Juror(parts, contract.hash, catalogue);
    const last = await parts.minutes.lastAttestation(contract);
    juror.#sitting = await parts.minutes.sittings.get(contract.id);
    juror.#attestedThrough = last?.attestation.period ?? -1;
    if (last && last.attestation.verdict !== 'pass') pressBreach(parts, contract, last, []);
    juror.#pacer.within(0);
    return juror;
  }

  get #contract(): Contract {
    return this.#parts.contracts.get(this.#hash);
  }

  /** Whether it saw the custodian at work in this period or a later one. */
  hasHeardSince(period: number): boolean {
    return Math.max(this.#attestedThrough, this.#sitting?.passed ? this.#sitting.period : -1) >= period;
  }

  async auditNow(): Promise<Examined | null> {
    await this.#asked.request();
    return this.#lastAsked;
  }

  /** Another witness's word is no evidence, but it says where to look. */
  async answerAccusation(
    from: PeerId,
    period: number,
    suspects: Spot[] | null,
  ): Promise<SignedAttestation | null> {
    const isOpen = period > this.#attestedThrough && period === this.#currentPeriod;
    if (suspects && isOpen && this.#accusers.get(from) !== period) {
      this.#accusers.set(from, period);
      await this.#put('asked', suspects);
    }
    return (await this.#parts.minutes.attestationOf(this.#contract, period)) ?? null;
  }

  get #currentPeriod(): number {
    return periodAt(this.#contract, this.#parts.circle.clock.wallMs());
  }

  async #turn(): Promise<number> {
    const { circle, contracts, minutes } = this.#parts;
    if (circle.isClosed || !contracts.all.some(({ hash }) => sameBytes(hash, this.#hash))) return Infinity;
    const [contract, period, nowMs] = [this.#contract, this.#currentPeriod, circle.clock.wallMs()];
    const sitting = this.#sitting;
    if (sitting && (this.#dueAtMs?.[0] ?? Infinity) <= nowMs) {
      this.#dueAtMs?.shift();
      // A period whose only challenge fell due at its very end must not go without.
      const isInTime = period === sitting.period || (period === sitting.period + 1 && sitting.passed === 0);
      if (isInTime && sitting.period > this.#attestedThrough)
        await this.#put('scheduled', [], sitting.period);
      return 0;
    }
    if (sitting && sitting.period < period) {
      const finding = adjourn(sitting);
      if (finding) await this.#attest(finding);
      [this.#sitting, this.#dueAtMs] = [undefined, undefined];
      minutes.sittings.delete(contract.id);
    }
    if (period >= periodsOf(contract) && !this.#sitting) return Infinity;
    if (period >= 0) {
      this.#sitting ??= { period, passed: 0, bytes: 0 };
      const leftMs = Math.max(1, Math.floor(startOfPeriod(contract, period + 1) - nowMs));
      const length = Math.max(0, contract.offer.challenges - this.#sitting.passed);
      this.#dueAtMs ??= Array.from({ length }, () => nowMs + randomInt(leftMs)).sort((a, b) => a - b);
    }
    const nextMs = this.#dueAtMs?.[0] ?? startOfPeriod(contract, Math.max(0, period + 1));
    return Math.min(nextMs - nowMs, LONGEST_PAUSE_MS);
  }

  /** Null if there is nothing to ask about. */
  async #put(
    occasion: Occasion,
    suspects: Spot[] = [],
    period = this.#currentPeriod,
  ): Promise<Examined | null> {
    const { fitness, minutes } = this.#parts;
    const contract = this.#contract;
    fitness.assertFit();
    const units = await minutes.heldUnder(contract);
    if (units <= this.#catalogue.firstUnit || period < 0 || period >= periodsOf(contract)) return null;
    const retryMs = Math.min(retryMsOf(contract.offer), occasion === 'asked' ? ASKED_RETRY_MS : Infinity);
    const examined = await examine(this.#parts, {
      contract,
      catalogue: this.#catalogue,
      units,
      retryMs,
      suspects,
    });
    this.lastAudit = examined;

    const sitting = this.#sitting?.period === period ? this.#sitting : { period, passed: 0, bytes: 0 };
    const { store, attest: finding } = hear(sitting, occasion, examined);
    if (store !== sitting && sitting === this.#sitting)
      minutes.sittings.put(contract.id, (this.#sitting = store));
    if (finding) await this.#attest(finding, examined.suspects);
    return examined;
  }

  /** Stored before it is shown: a witness that forgot its word could give a receipt and a breach for one period. */
  async #attest(finding: Finding, suspects: Spot[] = []): Promise<void> {
    const { circle, minutes, admission } = this.#parts;
    const contract = this.#contract;
    const { period, verdict } = finding;
    if (period <= this.#attestedThrough) return;
    this.#attestedThrough = period;
    const link =
      verdict === 'pass' ? linkOf(admission, contract.engagement.name, contract.periods, period) : null;
    const signed = attest({ ...finding, contract: contract.hash, link }, circle.keyPair);
    await minutes.keepAttestation(signed);
    if (verdict === 'pass') return;
    circle.log.warn({ contract: contract.id, period, verdict }, 'A custodian has failed a challenge.');
    pressBreach(this.#parts, contract, signed, suspects);
  }
}
