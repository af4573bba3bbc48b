import { type ErrorCode, FreeholdError } from '../../node/errors.ts';

/** Another attempt of the step would meet the same. */
const FATAL: ErrorCode[] = [
  'OUTCOME_UNKNOWN',
  'KEY_REUSED',
  'NOT_GRANTED',
  'ROUTE_DENIED',
  'PATH_AMBIGUOUS',
  'GRANT_NOT_FOUND',
  'GRANT_INVALID',
  'GRANT_EXPIRED',
  'GRANT_REVOKED',
  'UPSTREAM_UNKNOWN',
  'REQUEST_INVALID',
  'LIMIT_EXCEEDED',
  'RUN_ENDED',
];
const MAX_CAUSES = 8;

/** What `gateway().fetch()` throws. The code leads the message, since that is what reaches the workflow. */
export class GatewayError extends Error {
  override readonly name = 'GatewayError';
  readonly code: ErrorCode;
  /** The SDK retries no step whose error has this. */
  readonly fatal: boolean;
  /** Of the request as the step made it. */
  readonly key: string;

  constructor(thrown: unknown, key: string) {
    const { code, message } = FreeholdError.from(thrown);
    super(`${code}: ${message}`);
    this.code = code;
    this.fatal = FATAL.includes(code);
    this.key = key;
  }
}

/** The key of the effect whose unknown outcome ended a step, even if the step wrapped that error in its own. */
export function doubtfulKeyIn(thrown: unknown): string | undefined {
  let error = thrown as Partial<GatewayError> | null | undefined;
  for (let depth = 0; error && depth < MAX_CAUSES; depth++) {
    if (error.name === 'GatewayError' && error.code === 'OUTCOME_UNKNOWN') return error.key;
    error = error.cause as typeof error;
  }
  return undefined;
}
