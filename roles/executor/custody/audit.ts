import type { Circle } from '../../../core/coordination/circle.ts';
import { subjectOf } from '../../../core/coordination/custody/documents.ts';
import { type AuditSheet, describeAudit } from '../../../core/coordination/custody/report.ts';
import { noQuorum } from '../../../core/coordination/poll.ts';
import { pause } from '../../../core/node/clock.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Verdict } from '../../../core/protocol/custody/attestation.ts';
import type { Contract } from '../../../core/protocol/custody/contract.ts';
import { ATTEMPTS } from '../../../core/protocol/custody/sitting.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';

const MARGIN_MS = 15_000;
/** How long a custodian that was hired a moment ago is given to take its first lots. */
const INTAKE_MS = 5000;
const LOOK_MS = 200;

export interface Audit {
  id: string;
  name: string;
  subject: string;
  verdict: Verdict;
  reason: string | null;
  /** That the witnesses together would have caught a loss of 1%. */
  chance: number;
  ranges: number;
  witnesses: (AuditSheet & { witness: string })[];
}

/** Has each of the contract's witnesses put a challenge of its own. One wrong answer is enough to report. */
export async function audit(circle: Circle, contract: Contract): Promise<Audit> {
  const quorum = finalityQuorum(contract.jury.length);
  // A witness may have to finish another's request first.
  const options = { deadlineMs: 2 * ATTEMPTS * contract.offer.responseMs + MARGIN_MS, isAlone: true };
  const beganMs = circle.clock.monotonicMs();
  async function ask(juror: string): Promise<Audit['witnesses']> {
    for (;;) {
      const result = await circle.ask(juror, 'audit', contract.hash, options);
      if (result) return [{ witness: circle.member(juror)?.name ?? juror, ...describeAudit(result) }];
      if (circle.clock.monotonicMs() > beganMs + INTAKE_MS) return [];
      await pause(circle.clock, LOOK_MS);
    }
  }
  const settled = await Promise.allSettled(contract.jury.map(toHex).map(ask));
  const answered = settled.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []));
  const witnesses = answered.flat().sort((a, b) => a.witness.localeCompare(b.witness));
  const finding = (verdict: Verdict): Audit['witnesses'] =>
    witnesses.filter((each) => each.verdict === verdict);
  const verdict =
    finding('wrong').length > 0 ? 'wrong' : finding('pass').length >= quorum ? 'pass' : 'unreachable';
  if (verdict === 'unreachable' && answered.length < quorum) throw noQuorum(answered.length, quorum);

  const heard = witnesses.filter((each) => each.verdict !== 'unreachable');
  return {
    id: contract.id,
    name: contract.name,
    subject: subjectOf(contract),
    verdict,
    reason: verdict === 'pass' ? null : (finding(verdict)[0]?.reason ?? 'It has taken nothing yet.'),
    chance: 1 - heard.reduce((missed, { chance }) => missed * (1 - chance), 1),
    ranges: heard.reduce((sum, { ranges }) => sum + ranges, 0),
    witnesses,
  };
}
