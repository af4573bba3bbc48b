import { randomInt } from 'node:crypto';
import type { Circle } from '../../../core/coordination/circle.ts';
import { CHALLENGE } from '../../../core/coordination/custody/calls.ts';
import { type Catalogued, drawSpots, faultIn } from '../../../core/coordination/custody/possession.ts';
import { custodianOf } from '../../../core/coordination/custody/shelf.ts';
import { type AuditResult, MAX_REASON_LENGTH } from '../../../core/coordination/custody/testimony.ts';
import type { Vendors } from '../../../core/coordination/vendors/vendors.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { pause } from '../../../core/node/clock.ts';
import { FreeholdError, messageOf } from '../../../core/node/errors.ts';
import type { Verdict } from '../../../core/protocol/custody/attestation.ts';
import type { Contract } from '../../../core/protocol/custody/contract.ts';
import type { Spot } from '../../../core/protocol/custody/lot.ts';
import { ATTEMPTS } from '../../../core/protocol/custody/sitting.ts';
import { ProtocolError } from '../../../core/protocol/protocol-error.ts';
import { bytesBefore, type Catalogue, owedAmong } from './catalogue.ts';

const NONCE_BYTES = 32;

export interface Examination {
  contract: Contract;
  catalogue: Catalogue;
  /** How many of its units the custodian has said that it holds. */
  units: number;
  retryMs: number;
  /** Asked for in place of a draw, as far as they are owed. */
  suspects?: Spot[];
}

export type Examined = AuditResult & { suspects: Spot[] };

/** Puts a challenge, and puts another while it goes unanswered. */
export async function examine(
  { circle, vendors }: { circle: Circle; vendors: Vendors },
  { contract, catalogue, units: held, retryMs, suspects = [] }: Examination,
): Promise<Examined> {
  const { clock } = circle;
  const { ranges, responseMs } = contract.offer;
  const custodian = custodianOf(contract);
  const [bytes, owed] = await Promise.all([
    bytesBefore(catalogue, held),
    owedAmong(catalogue, held, suspects),
  ]);
  const { firstUnit } = catalogue;
  const units = Math.max(0, held - firstUnit);
  const lotAt = async (unit: number): Promise<Catalogued> => {
    const found = await catalogue.lotAt(firstUnit + unit);
    return { ...found, firstUnit: found.firstUnit - firstUnit };
  };
  for (let attempts = 1; ; attempts++) {
    const spots =
      owed.length > 0 ? owed : await drawSpots({ units, ranges }, lotAt, (limit) => randomInt(limit));
    const put = { contract: contract.hash, nonce: randomBytes(NONCE_BYTES), spots };
    const found = (verdict: Verdict, reason: string | null): Examined => ({
      verdict,
      reason: reason?.slice(0, MAX_REASON_LENGTH).toWellFormed() ?? null,
      atMs: Math.floor(clock.wallMs()),
      ranges: spots.length,
      units,
      bytes,
      attempts,
      answerMs: null,
      suspects: [],
    });
    if (!vendors.isLinked(custodian)) await vendors.reach(contract.engagement);
    const beganMs = clock.monotonicMs();
    try {
      const answer = await vendors.ask(custodian, CHALLENGE, put, { deadlineMs: responseMs, isAlone: true });
      const answerMs = Math.ceil(clock.monotonicMs() - beganMs);
      const fault = faultIn(put, answer, circle.rosters);
      return {
        ...found(fault ? 'wrong' : 'pass', fault?.reason ?? null),
        answerMs,
        suspects: fault?.suspects ?? [],
      };
    } catch (error) {
      if (circle.isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
      if (error instanceof ProtocolError) return found('wrong', error.message);
      if (attempts === ATTEMPTS) return found('unreachable', messageOf(error));
    }
    await pause(clock, retryMs);
  }
}
