// How the circle's contracts stand. Any member can ask, and the receipts and breaches that it reports are verified.
import type { PeerId } from '../../node/peers.ts';
import { fromHex, toHex } from '../../protocol/bytes.ts';
import type { Verdict } from '../../protocol/custody/attestation.ts';
import { type Contract, type Phase, phaseOf } from '../../protocol/custody/contract.ts';
import { absorb, type CustodyRecord, emptyRecord } from '../../protocol/custody/record.ts';
import { finalityQuorum } from '../../protocol/roster.ts';
import type { Circle } from '../circle.ts';
import type { Contracts } from './contracts.ts';
import { type ContractSheet, describeContract, type Findings, findingsIn } from './documents.ts';
import { chanceOfCatching } from './possession.ts';
import type { AuditResult, Testimony } from './testimony.ts';

const ASK_DEADLINE_MS = 5000;

export interface AuditSheet {
  verdict: Verdict;
  reason: string | null;
  at: string;
  ranges: number;
  bytes: number;
  attempts: number;
  answerMs: number | null;
  /** Of catching a custodian that has lost 1%. */
  chance: number;
}

export interface ContractReport extends ContractSheet, Omit<Findings, 'receipts'> {
  state: Phase;
  receipts: number;
  /** By the word of the witnesses that answered. Null if they could not say. */
  coveredBytes: number | null;
  heldBytes: number | null;
  lastAudit: AuditSheet | null;
  problem: string | null;
}

export interface Inquiry {
  record: CustodyRecord;
  testimonies: Testimony[];
}

export function describeAudit(result: AuditResult): AuditSheet {
  const { verdict, reason, atMs, ranges, bytes, attempts, answerMs } = result;
  // A witness chooses the time, and may choose one that no date can hold.
  const at = new Date(Math.min(atMs, Date.now())).toISOString();
  return { verdict, reason, at, ranges, bytes, attempts, answerMs, chance: chanceOfCatching(result) };
}

export function reportOn(
  contract: Contract,
  { record, testimonies }: Inquiry,
  nowMs: number,
): ContractReport {
  const findings = findingsIn(record, contract);
  const state = phaseOf(contract, nowMs);
  // The witness that it lags furthest behind, which is any that is still counting.
  const lagOf = (said: Testimony): number => (said.coveredBytes ?? Number.MAX_VALUE) - said.heldBytes;
  const { coveredBytes = null, heldBytes = null } =
    testimonies.toSorted((a, b) => lagOf(a) - lagOf(b)).at(-1) ?? {};
  const [last] = testimonies.flatMap(({ lastAudit }) => lastAudit ?? []).sort((a, b) => b.atMs - a.atMs);
  const problems = [
    testimonies.length < finalityQuorum(contract.jury.length) &&
      'Too few of its witnesses answer for any receipt or breach.',
    last && last.verdict !== 'pass' && `Its last audit found it ${last.verdict}. ${last.reason}`,
    (coveredBytes ?? 0) > contract.quotaBytes && 'There is more to hold than its quota allows.',
  ];
  return {
    ...describeContract(contract),
    ...findings,
    state,
    receipts: findings.receipts.length,
    coveredBytes,
    heldBytes,
    lastAudit: last ? describeAudit(last) : null,
    problem: (state !== 'ended' && problems.filter(Boolean).join(' ')) || null,
  };
}

export interface Reporter {
  circle: Circle;
  contracts: Contracts;
}

/** Asks each of the contract's witnesses for all that it has signed. */
export async function inquire({ circle, contracts }: Reporter, contract: Contract): Promise<Inquiry> {
  const inquiry: Inquiry = { record: emptyRecord(), testimonies: [] };
  const ask = async (juror: PeerId): Promise<void> => {
    const request = { contract: contract.hash, from: 0 };
    const said = await circle.ask(juror, 'docket', request, { deadlineMs: ASK_DEADLINE_MS });
    const evidence = { juror: fromHex(juror), shown: said.docket, rosters: contracts.rosters };
    await circle.trusting(juror, () => absorb(inquiry.record, contract, evidence));
    inquiry.testimonies.push(said);
  };
  await Promise.allSettled(contract.jury.map(toHex).map(ask));
  return inquiry;
}

export const byName = (a: ContractSheet, b: ContractSheet): number =>
  a.name.localeCompare(b.name) || a.startsAt.localeCompare(b.startsAt);

export async function custodyReport(parts: Reporter): Promise<ContractReport[]> {
  const reports = parts.contracts.all.map(async (contract) =>
    reportOn(contract, await inquire(parts, contract), parts.circle.clock.wallMs()),
  );
  return (await Promise.all(reports)).sort(byName);
}
