import {
  EntityConflictError,
  HookForceClaimedError,
  HookNotFoundError,
  RunExpiredError,
  ThrottleError,
  TooEarlyError,
  WorkflowRunNotFoundError,
  WorkflowWorldError,
} from '@workflow/errors';
import { ERRORS, FreeholdError } from '../../node/errors.ts';

interface Subject {
  runId?: string;
  token?: string;
  hookId?: string;
  event?: { correlationId?: string; eventData?: { token?: string } };
}

/** The SDK decides what to do by an error's class. `params` supplies the token, which errors never carry. */
export function toSdkError(thrown: unknown, params: object): Error {
  const { code, message, details = {} } = FreeholdError.from(thrown);
  const { runId = '', token, hookId, event } = params as Subject;
  const hook = token ?? event?.eventData?.token ?? hookId ?? event?.correlationId ?? '';
  switch (code) {
    case 'RUN_NOT_FOUND':
      return new WorkflowRunNotFoundError(runId);
    case 'RUN_ENDED':
    case 'RUN_EXPIRED':
      return new RunExpiredError(message);
    case 'CONFLICT':
      return new EntityConflictError(message);
    case 'HOOK_NOT_FOUND':
      return new HookNotFoundError(hook);
    case 'HOOK_TAKEN':
      return new HookForceClaimedError(hook, String(details.runId), String(details.hookId));
    case 'TOO_EARLY':
      return new TooEarlyError(message, { retryAfter: Number(details.retryAfterSeconds) });
    case 'EXECUTOR_BUSY':
      return Object.assign(new ThrottleError(message, { retryAfter: 1 }), { code });
    default:
      return new WorkflowWorldError(message, { status: ERRORS[code].status, code });
  }
}
