// Between `gateway()`, which is bundled with an app's steps, and the process that runs them. A bundle outlives the
// release that built it, so this stays as it is, and all else is on the host's side.
import type { AsyncLocalStorage } from 'node:async_hooks';

export const GATEWAY_HOST = Symbol.for('freehold//gateway host/1');

export interface GatewayCall {
  name: string;
  /** The path and the query. */
  path: string;
  init: RequestInit;
  /** In hex. */
  key: string;
  /** Whether the step named the request. */
  isNamed: boolean;
}

export type GatewayHost = (call: GatewayCall) => Promise<Response>;

export const globals = globalThis as { [GATEWAY_HOST]?: AsyncLocalStorage<GatewayHost> };
