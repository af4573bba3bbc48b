// Helpers for step code. Nothing here may import a native module, since it is bundled with the steps.
export type { Ack, Reconciler, Reconciliation, Recovery } from '../core/engine/steps/policy.ts';
export { gateway, type Gateway, type GatewayRequestInit } from './gateway.ts';
export { idempotencyKey } from './keys.ts';
