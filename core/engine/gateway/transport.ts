// One request to one gateway.
import { Readable } from 'node:stream';
import { Agent, type Dispatcher, request } from 'undici';
import { FreeholdError, messageOf } from '../../node/errors.ts';
import {
  card,
  type Card,
  CARD_PATH,
  ERROR_HEADER,
  NONCE_FRESH_MS,
  OUTCOME_HEADER,
} from '../../node/gateway-http.ts';
import type { Outgoing } from './outgoing.ts';

const CARD_DEADLINE_MS = 3000;
const MAX_OWN_ANSWER_BYTES = 64 * 1024;
const SMALL_BODY_BYTES = 256 * 1024;
const MAX_GATEWAYS = 1024;
const BODILESS = [204, 205, 304];

export class Transport {
  static readonly #known = new Map<string, Transport>();
  readonly #url: string;
  readonly #dispatcher: Dispatcher;
  #card: { fetched: Promise<Card>; atMs: number } | undefined;

  private constructor(url: string, ca: string | null) {
    this.#url = url;
    this.#dispatcher = new Agent({ connect: { timeout: CARD_DEADLINE_MS, ...(ca && { ca }) } });
  }

  static to(url: string, ca: string | null): Transport {
    const name = `${url} ${ca}`;
    if (Transport.#known.size >= MAX_GATEWAYS) Transport.#known.clear();
    const transport = Transport.#known.get(name) ?? new Transport(url, ca);
    Transport.#known.set(name, transport);
    return transport;
  }

  card(): Promise<Card> {
    if (!this.#card || performance.now() - this.#card.atMs > NONCE_FRESH_MS)
      this.#card = { fetched: this.#fetchCard(), atMs: performance.now() };
    return this.#card.fetched;
  }

  /** Resolves with what the API answered. Throws the gateway's own refusal, or that it did not answer. */
  async send(
    { method, body }: Outgoing,
    signed: { target: string; headers: Record<string, string>; patienceMs: number },
    signal: AbortSignal | undefined,
  ): Promise<Response> {
    const { target: path, headers, patienceMs } = signed;
    try {
      const answer = await this.#dispatcher.request({
        origin: this.#url,
        path,
        method,
        headers: body.size > 0 ? { ...headers, 'content-length': String(body.size) } : headers,
        body:
          body.size > SMALL_BODY_BYTES ? Readable.from(body.stream()) : Buffer.from(await body.arrayBuffer()),
        headersTimeout: patienceMs,
        bodyTimeout: patienceMs,
        signal,
      });
      if (answer.headers[OUTCOME_HEADER]) return responseOf(answer, method);
      const { code, detail, details } = (await jsonOf(answer)) as Record<string, unknown>;
      if (typeof code !== 'string')
        throw new Error(`something else answered, with status ${answer.statusCode}`);
      throw FreeholdError.fromBody({ code, message: detail, details });
    } catch (error) {
      signal?.throwIfAborted();
      if (!(error instanceof FreeholdError) || error.code === 'SIGNATURE_STALE') this.#card = undefined;
      throw error instanceof FreeholdError ? error : this.#unreachable(messageOf(error));
    }
  }

  async #fetchCard(): Promise<Card> {
    try {
      const signal = AbortSignal.timeout(CARD_DEADLINE_MS);
      const parsed = card.safeParse(
        await jsonOf(await request(this.#url + CARD_PATH, { dispatcher: this.#dispatcher, signal })),
      );
      if (parsed.success) return parsed.data;
      throw new Error('what answers there is no gateway of format 1');
    } catch (error) {
      this.#card = undefined;
      throw this.#unreachable(messageOf(error));
    }
  }

  #unreachable(reason: string): FreeholdError {
    return new FreeholdError('GATEWAY_UNREACHABLE', `The gateway at ${this.#url} gave no answer: ${reason}.`);
  }
}

async function jsonOf({ body, headers }: Dispatcher.ResponseData): Promise<object> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > MAX_OWN_ANSWER_BYTES) break;
    chunks.push(chunk);
  }
  try {
    return { ...(JSON.parse(Buffer.concat(chunks).toString()) as object) };
  } catch {
    return { code: headers[ERROR_HEADER], detail: 'The gateway refused the request.' };
  }
}

function responseOf(
  { statusCode: status, headers, body }: Dispatcher.ResponseData,
  method: string,
): Response {
  const fields = Object.entries(headers).flatMap(([name, value = []]) =>
    [value].flat().map((each) => [name, each]),
  );
  const hasBody = method !== 'HEAD' && !BODILESS.includes(status);
  // A step may never read the body, whose failure must then not end the process.
  body.on('error', () => undefined);
  if (!hasBody) body.resume();
  return new Response(hasBody ? (Readable.toWeb(body) as ReadableStream) : null, { status, headers: fields });
}
