// What a step says about itself, in properties of its function, as it does with the SDK's `maxRetries`.
import type { AckLevel } from '../../protocol/manifest.ts';

export const MAX_ACK_REPLICAS = 64;
export const PARTY_NAME = /^[A-Za-z0-9][\w.-]{0,63}$/;

/** How durable the record of a step's start must be before its body runs. */
export type Ack = 'local' | 'survivable' | 'finalized' | { replicas: number };

/** What a reconciler found out about an attempt whose outcome was never recorded. */
export type Reconciliation<Result> = { happened: true; result: Result } | { happened: false };

type AnyStep = (...args: never[]) => unknown;

/** Is called in place of the repeat of a half-fired step, with that step's arguments. */
export type Reconciler<Step extends AnyStep> = (
  ...args: Parameters<Step>
) => Reconciliation<Awaited<ReturnType<Step>>> | Promise<Reconciliation<Awaited<ReturnType<Step>>>>;

/** What becomes of a step that began, and whose outcome was never recorded. */
export type Recovery<Step extends AnyStep = AnyStep> = 'idempotent' | 'at-most-once' | Reconciler<Step>;

export interface StepFunction {
  (...args: unknown[]): unknown;
  maxRetries?: number;
  ack?: unknown;
  recovery?: unknown;
  owner?: unknown;
}

/** Undefined for a step that keeps its run's level, or whose setting is not valid. */
export function ackOf({ ack }: StepFunction): AckLevel | undefined {
  if (ack === 'local' || ack === 'survivable' || ack === 'finalized') return { type: ack };
  if (typeof ack !== 'object' || ack === null || Object.keys(ack).join() !== 'replicas') return undefined;
  const { replicas: count } = ack as { replicas: number };
  return Number.isInteger(count) && count >= 1 && count <= MAX_ACK_REPLICAS
    ? { type: 'replicas', count }
    : undefined;
}

/** Whether a half-fired attempt is simply repeated, as the SDK would repeat it. */
export function isIdempotent({ recovery }: StepFunction): boolean {
  return recovery === undefined || recovery === 'idempotent';
}

/** What is wrong with a step's settings, if anything. */
export function mistakeIn(name: string, step: StepFunction): string | undefined {
  if (step.ack !== undefined && !ackOf(step)) {
    return `The \`ack\` of ${name} must be 'local', 'survivable', 'finalized', or { replicas: n } with n from 1 to ${MAX_ACK_REPLICAS}.`;
  }
  if ('owner' in step && !(typeof step.owner === 'string' && PARTY_NAME.test(step.owner)))
    return `The \`owner\` of ${name} must be the name of a party.`;
  // Present but undefined is a reconciler that was named before it was defined.
  const isValid =
    step.recovery === 'idempotent' || step.recovery === 'at-most-once' || typeof step.recovery === 'function';
  return isValid || !('recovery' in step)
    ? undefined
    : `The \`recovery\` of ${name} must be 'idempotent', 'at-most-once' or a function.`;
}
