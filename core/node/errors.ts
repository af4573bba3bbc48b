import { type ProtocolCode, ProtocolError } from '../protocol/protocol-error.ts';
import type { Refusal } from '../protocol/refusal.ts';

interface Kind {
  /** The HTTP status that carries it. */
  status: number;
  /** The exit code of a command that meets it: 1 for a failure, 2 for wrong usage or config. */
  exit: 1 | 2;
}

const failure = (status: number): Kind => ({ status, exit: 1 });
const misuse = (status: number): Kind => ({ status, exit: 2 });

const PROTOCOL_ERRORS: Record<ProtocolCode, Kind> = {
  ENCODING_INVALID: failure(400),
  FORMAT_UNSUPPORTED: failure(400),
  VARIANT_UNKNOWN: failure(400),
  SIGNATURE_INVALID: failure(400),
  MANIFEST_INVALID: failure(400),
  FOLD_OUT_OF_ORDER: failure(400),
  FOLD_CLOCK_REGRESSED: failure(400),
  FOLD_DUPLICATE: failure(400),
  FOLD_NOT_OPEN: failure(400),
  FOLD_AFTER_END: failure(400),
  TRANSCRIPT_DIVERGED: failure(400),
  INTENT_UNDECLARED: failure(400),
  PROOF_INVALID: failure(400),
  CERTIFICATE_INVALID: failure(400),
  CONTRACT_INVALID: failure(400),
  ASSENT_MISSING: failure(400),
};

/** Every error that Freehold reports. docs/errors.md explains each, and a test keeps the two in step. */
export const ERRORS = {
  USAGE: misuse(400),
  CONFIG_INVALID: misuse(400),
  JSON_INVALID: misuse(400),
  TEXT_INVALID: misuse(400),
  FILE_UNREADABLE: misuse(400),
  FILE_UNWRITABLE: failure(500),
  REQUEST_INVALID: misuse(400),
  LIMIT_EXCEEDED: failure(413),
  UNAUTHORIZED: failure(401),
  ROUTE_NOT_FOUND: failure(404),

  DATA_LOCKED: failure(500),
  DATA_INVALID: failure(500),
  PORT_TAKEN: failure(500),
  LISTEN_FAILED: failure(500),
  DISK_FULL: failure(507),
  STORAGE_FAILED: failure(503),
  BLOCK_UNAVAILABLE: failure(503),
  BLOB_NOT_FOUND: failure(404),
  BLOB_UNAVAILABLE: failure(503),
  KEY_UNAVAILABLE: failure(503),
  JOURNAL_CORRUPT: failure(500),
  DECRYPTION_FAILED: failure(500),

  BUILD_FAILED: failure(400),
  BUNDLE_INVALID: failure(400),
  DEPLOYMENT_NOT_FOUND: failure(404),
  WORKFLOW_UNKNOWN: failure(404),
  WORKFLOW_AMBIGUOUS: failure(400),

  RUN_NOT_FOUND: failure(404),
  RUN_ENDED: failure(410),
  RUN_FAILED: failure(500),
  RUN_CANCELLED: failure(410),
  RUN_EXPIRED: failure(410),
  ENTITY_NOT_FOUND: failure(404),
  HOOK_NOT_FOUND: failure(404),
  HOOK_TAKEN: failure(409),
  CONFLICT: failure(409),
  TOO_EARLY: failure(425),

  EXECUTOR_UNREACHABLE: failure(503),
  EXECUTOR_BUSY: failure(429),
  DELIVERY_FAILED: failure(500),
  DELIVERY_FENCED: failure(503),
  HOST_UNREACHABLE: failure(503),
  SHUTTING_DOWN: failure(503),
  TIMED_OUT: failure(504),

  PEER_UNREACHABLE: failure(503),
  NO_QUORUM: failure(503),
  NOT_LEADER: failure(503),
  NO_STANDBY: failure(503),
  RUN_HALTED: failure(409),
  CHECKPOINT_REFUSED: failure(409),
  REPLICA_ARCHIVAL: failure(409),
  NOT_A_MEMBER: failure(403),
  INVITE_INVALID: misuse(400),
  ENROLMENT_DEFERRED: failure(503),
  WITNESS_NOT_READY: failure(503),

  NOT_AUTHORIZED: failure(403),
  QUORUM_SHORT: failure(403),
  APPROVAL_NOT_FOUND: failure(404),
  APPROVAL_CLOSED: failure(410),
  ALREADY_RESPONDED: failure(409),
  DRAFT_INVALID: misuse(400),
  NOT_DETERMINISTIC: failure(400),
  PUBLISHER_UNTRUSTED: failure(403),
  SUBJECT_NOT_FOUND: failure(404),
  SUBJECT_ERASED: failure(410),
  SUBJECT_IN_USE: failure(409),

  GRANT_NOT_FOUND: failure(404),
  GRANT_INVALID: failure(403),
  GRANT_EXPIRED: failure(403),
  GRANT_REVOKED: failure(403),
  NOT_GRANTED: failure(403),
  ROUTE_DENIED: failure(403),
  PATH_AMBIGUOUS: failure(400),
  REQUEST_UNSIGNED: failure(401),
  SIGNATURE_STALE: failure(401),
  FENCED: failure(403),
  RATE_LIMITED: failure(429),
  EFFECT_IN_FLIGHT: failure(409),
  KEY_REUSED: failure(422),
  OUTCOME_UNKNOWN: failure(502),
  UPSTREAM_UNKNOWN: failure(404),
  UPSTREAM_UNREACHABLE: failure(502),
  UPSTREAM_FAILED: failure(502),
  GATEWAY_UNREACHABLE: failure(503),
  AUDIT_LOG_INVALID: failure(400),

  HIRE_FAILED: failure(502),
  CUSTOMER_NOT_FOUND: failure(404),
  STATEMENT_INVALID: failure(400),

  CONTRACT_NOT_FOUND: failure(404),
  CUSTODIAN_FULL: failure(507),
  NOTHING_TO_BILL: failure(409),
  INVOICE_NOT_FOUND: failure(404),
  EVIDENCE_INVALID: failure(400),
  BACKUP_INVALID: failure(400),
  CIRCLE_ALIVE: failure(409),

  RUN_MIRRORED: failure(409),
  RUN_ADOPTED: failure(409),
  RUN_IMMOVABLE: failure(409),
  MIRROR_ATTACHED: failure(409),
  MIRROR_DIVERGED: failure(409),
  WORLD_FAILED: failure(502),
  NO_INDEXER: failure(503),
  INDEX_NOT_READY: failure(503),
  ORIGIN_REFUSED: failure(403),

  EXPORT_INVALID: failure(400),
  ...PROTOCOL_ERRORS,
  INTERNAL: failure(500),
} as const satisfies Record<string, Kind>;

export type ErrorCode = keyof typeof ERRORS;
export type ErrorDetails = Record<string, string | number | string[]>;

/** How an error travels between processes. */
export interface ErrorBody {
  code: ErrorCode;
  message: string;
  details?: ErrorDetails;
}

/** Its message says what happened and what to do, and holds no payload, token or key. */
export class FreeholdError extends Error {
  override readonly name = 'FreeholdError';
  readonly code: ErrorCode;
  readonly details: ErrorDetails | undefined;

  constructor(code: ErrorCode, message: string, options: { details?: ErrorDetails; cause?: unknown } = {}) {
    super(message, 'cause' in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.details = options.details;
  }

  static from(error: unknown): FreeholdError {
    if (error instanceof FreeholdError) return error;
    if (error instanceof ProtocolError) return new FreeholdError(error.code, error.message);
    return new FreeholdError('INTERNAL', messageOf(error), { cause: error });
  }

  static refusing({ code, reason }: Refusal): FreeholdError {
    return new FreeholdError(code, reason);
  }

  /** Rebuilds an error that another process sent. A code from a later release becomes INTERNAL. */
  static fromBody(body: unknown): FreeholdError {
    const { code, message, details } = (body ?? {}) as Partial<ErrorBody>;
    const known = typeof code === 'string' && Object.hasOwn(ERRORS, code) ? code : 'INTERNAL';
    return new FreeholdError(known, typeof message === 'string' ? message : 'The answer made no sense.', {
      details,
    });
  }

  toBody(): ErrorBody {
    return { code: this.code, message: this.message, ...(this.details && { details: this.details }) };
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of one of our errors, or of a system error such as ENOENT. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}
