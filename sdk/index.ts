// Helpers for workflows and steps. Nothing here may import a native module, since it is bundled with them.
export type { Approval, ApprovalResponse } from '../core/engine/approval-terms.ts';
export type { Ack, Reconciler, Reconciliation, Recovery } from '../core/engine/steps/policy.ts';
export { approval, type ApprovalOptions } from './approval.ts';
export { gateway, type Gateway, type GatewayRequestInit } from './gateway.ts';
export { idempotencyKey } from './keys.ts';
export { personal, type Personal, reveal } from './personal.ts';
