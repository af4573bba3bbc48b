import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

/** Plays the API of examples/billing. It knows one secret, and charges again for every request. */
export class PaymentApi {
  readonly secret = `sk_demo_${crypto.randomUUID()}`;
  readonly charges: object[] = [];
  readonly #server = createServer((request, response) => {
    const answer = (body: string): unknown => {
      if (request.headers.authorization !== `Bearer ${this.secret}`) return response.writeHead(401).end();
      if (request.method === 'GET') return response.end(JSON.stringify(this.charges));
      this.charges.push({ id: `ch_${this.charges.length + 1}`, ...(JSON.parse(body) as object) });
      return response.writeHead(201).end(JSON.stringify(this.charges.at(-1)));
    };
    text(request)
      .then(answer)
      .catch(() => response.destroy());
  });

  async listen(): Promise<string> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }
}
