import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo, Server } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { until } from './terminal.ts';

export interface Seen {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
  response: ServerResponse;
}

/** A customer's API with no idempotency of its own: every request that arrives whole is one more effect. */
export class MockApi {
  seen: Seen[] = [];
  url = '';
  #handlers: ((request: Seen) => unknown)[] = [];
  readonly #server;

  constructor(tls?: { cert: string; key: string }) {
    this.#server = (tls ? createTlsServer(tls) : createServer()).on('request', async (request, response) => {
      const body = await buffer(request).catch(() => undefined);
      if (!body) return;
      const seen = { method: request.method!, url: request.url!, headers: request.headers, body, response };
      const number = this.seen.push(seen);
      (this.#handlers.shift() ?? (() => response.writeHead(201).end(`answer ${number}`)))(seen);
    });
  }

  async listen(port = 0) {
    await once(this.#server.listen(port, '127.0.0.1'), 'listening');
    const scheme = 'setSecureContext' in this.#server ? 'https' : 'http';
    this.url = `${scheme}://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
    return this;
  }

  /** On a socket that was opened elsewhere. */
  takeOver(listening: Server) {
    this.#server.listen(listening);
  }

  /** Says what becomes of the next requests, one handler for each. */
  next(...handlers: ((request: Seen) => unknown)[]) {
    this.#handlers.push(...handlers);
  }

  /** Leaves the next request unanswered, and resolves with it. */
  hold() {
    return new Promise<Seen>((resolve) => this.next(resolve));
  }

  reached(count: number) {
    return until(() => this.seen[count - 1]);
  }

  reset() {
    [this.seen, this.#handlers] = [[], []];
  }

  async close() {
    const closed = once(this.#server.close(), 'close');
    this.#server.closeAllConnections();
    await closed;
  }
}
