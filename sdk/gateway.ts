import { GATEWAY_HOST, globals } from '../core/engine/gateway/contract.ts';
import { isRead } from '../core/protocol/route-rule.ts';
import { idempotencyKey, readKey } from './keys.ts';

export interface GatewayRequestInit extends Pick<RequestInit, 'method' | 'headers' | 'body' | 'signal'> {
  /** Tells this request from the step's others. Without it they are numbered, so name concurrent or conditional ones. */
  name?: string;
}

export interface Gateway {
  /**
   * Like `fetch`, with a path in place of the URL, and no redirect followed. It resolves with whatever the API answered.
   * It rejects with an error whose `code` says why the gateway did not call the API, or does not know the outcome.
   */
  fetch(path: string, init?: GatewayRequestInit): Promise<Response>;
}

/** An API behind a gateway, by the name of the circle's grant for it. Its `fetch` works only in a step. */
export function gateway(name: string): Gateway {
  return {
    async fetch(path, { name: requestName, ...init } = {}) {
      const isNamed = requestName !== undefined;
      // Before any await, so that requests are numbered in the order in which the step makes them.
      const key =
        !isNamed && isRead((init.method ?? 'GET').toUpperCase()) ? readKey() : idempotencyKey(requestName);
      const host = globals[GATEWAY_HOST]?.getStore();
      if (!host) throw new Error('gateway() works only in a step that runs on Freehold.');
      return host({ name, path, init, key, isNamed });
    },
  };
}
