// The customer's API. Each charge that arrives is booked. A payout is booked once for each Idempotency-Key.
import { createServer, type IncomingMessage } from 'node:http';
import type { Server } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import type { Effect } from './history.ts';

export const SECRET = 'sk_chaos_0123456789';
/** Between booking and answering, which is when a fault does most harm. */
const ANSWER_MS = 50;

export class Bank {
  readonly effects: Effect[] = [];
  readonly #byKey = new Map<unknown, number>();
  readonly #server;

  /** `onRequest` is told the mark that the step put on its request. */
  constructor(listening: Server, onRequest: (mark: string) => void) {
    this.#server = createServer(async (request, response) => {
      if (request.headers.authorization !== SECRET) return void response.writeHead(401).end();
      onRequest(String(request.headers['request-mark']));
      const answer = await this.#answer(request).catch(() => undefined);
      await delay(ANSWER_MS);
      response.writeHead(answer === undefined ? 400 : 200).end(JSON.stringify(answer));
    }).listen(listening);
  }

  close() {
    this.#server.close().closeAllConnections();
  }

  async #answer(request: IncomingMessage) {
    const { pathname, searchParams } = new URL(request.url!, 'http://bank');
    const kind = pathname.slice(1) as Effect['kind'];
    if (request.method === 'GET') {
      const wanted = searchParams.get('reference');
      return this.effects.find((each) => each.kind === kind && each.reference === wanted)?.id ?? null;
    }
    const sent = (await json(request)) as Omit<Effect, 'id' | 'kind'>;
    const key = kind === 'payouts' ? request.headers['idempotency-key'] : undefined;
    const id = this.#byKey.get(key) ?? this.effects.push({ ...sent, kind, id: this.effects.length }) - 1;
    if (key) this.#byKey.set(key, id);
    return id;
  }
}
