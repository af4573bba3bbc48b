import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

/** Plays the API that the example books its parcel with. It never answers the first request. */
export class Carrier {
  /** The idempotency key of each request. */
  readonly keys: string[] = [];
  readonly #server = createServer((request, response) => {
    if (this.keys.push(String(request.headers['idempotency-key'])) > 1) response.end();
  });
  readonly firstRequest = once(this.#server, 'request');

  async listen(): Promise<string> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}/parcels`;
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }
}
