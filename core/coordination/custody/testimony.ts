// What a witness tells the parties about a contract.
import { type Infer, list, optional, struct, text, uint } from '../../protocol/codec.ts';
import { verdict } from '../../protocol/custody/attestation.ts';
import { notice } from '../../protocol/custody/contract.ts';
import { docket } from '../../protocol/custody/record.ts';
import { hash32 } from '../../protocol/hash.ts';
import { runId } from '../../protocol/manifest.ts';

export const MAX_REASON_LENGTH = 300;
export const MAX_RUNS_NAMED = 20;

const reason = text(4 * MAX_REASON_LENGTH);

export const auditResult = struct({
  verdict,
  reason: optional(reason),
  atMs: uint,
  /** How many ranges were drawn, and from how many units. With no more units than that, all were asked for. */
  ranges: uint,
  units: uint,
  /** What the custodian had taken, and so could be asked about. */
  bytes: uint,
  attempts: uint,
  answerMs: optional(uint),
});
export type AuditResult = Infer<typeof auditResult>;

/** The attestations come from the period `from` on, and all else whole. */
export const docketRequest = struct({ contract: hash32, from: uint });

export const testimony = struct({
  docket,
  notice: optional(notice),
  /** What the contract covers, unless that is still being counted; and how much the custodian has said it holds. */
  coveredBytes: optional(uint),
  heldBytes: uint,
  lastAudit: optional(auditResult),
});
export type Testimony = Infer<typeof testimony>;

/** The runs of one tier that lack a holder. */
export const shortfall = struct({ count: uint, runs: list(runId, MAX_RUNS_NAMED), reason: optional(reason) });
export type Shortfall = Infer<typeof shortfall>;
