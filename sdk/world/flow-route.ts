// Deliveries reach an app's workflow code as HTTP requests from the app to its own flow route. That route
// is as public as the app, so each request is signed with the executor's token.
import cluster from 'node:cluster';
import { timingSafeEqual } from 'node:crypto';
import { createWorkflowBaseUrl, createWorkflowUrl } from '@workflow/utils';
import { getAllPorts } from '@workflow/utils/get-port';
import { Agent, request } from 'undici';
import { pinWebhookPort } from '../../core/engine/sdk-settings.ts';
import { type Delivery, type QueueHandler, runDelivery } from '../../core/engine/world/delivery.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { fromUtf8, toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { keyedDigest } from '../../core/protocol/hash.ts';

const SIGNATURE_HEADER = 'freehold-signature';
const MAX_DELIVERY_BYTES = 1024 * 1024;
/** A development server compiles the route when it is first asked for. */
const PROBE_DEADLINE_MS = 60_000;

const signatureOf = (body: Uint8Array, token: string): string =>
  `v1=${toHex(keyedDigest('delivery', toUtf8(token), body))}`;

/** The sending end. */
export class FlowRoute {
  readonly #appUrl: string | undefined;
  // No timeouts: a step may take as long as it likes.
  readonly #agent = new Agent({ headersTimeout: 0, bodyTimeout: 0, autoSelectFamily: true });
  #url: string | undefined;
  #search: Promise<boolean> | undefined;

  constructor(appUrl: string | undefined) {
    this.#appUrl = appUrl;
  }

  /** Whether this process serves a flow route. One that only starts runs has none. */
  async find(): Promise<boolean> {
    return (
      this.#url !== undefined || (this.#search ??= this.#probeAll().finally(() => (this.#search = undefined)))
    );
  }

  async post(delivery: unknown, token: string): Promise<unknown> {
    const body = toUtf8(JSON.stringify(delivery));
    const headers = { 'content-type': 'application/json', [SIGNATURE_HEADER]: signatureOf(body, token) };
    let status: number;
    let answer: string;
    try {
      const response = await request(this.#url ?? '', {
        method: 'POST',
        headers,
        body,
        dispatcher: this.#agent,
      });
      [status, answer] = [response.statusCode, await response.body.text()];
    } catch (error) {
      throw new FreeholdError(
        'HOST_UNREACHABLE',
        `The app's flow route cannot be reached: ${messageOf(error)}.`,
      );
    }
    const { outcome, error } = parseAnswer(answer);
    if (outcome) return outcome;
    throw error
      ? FreeholdError.fromBody(error)
      : new FreeholdError('HOST_UNREACHABLE', `The app's flow route answers with status ${status}.`);
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #probeAll(): Promise<boolean> {
    // In a cluster the primary holds the listening socket.
    const ports = cluster.isWorker && process.env.PORT ? [process.env.PORT] : await getAllPorts();
    const bases = this.#appUrl
      ? [this.#appUrl]
      : ports.map((port) => createWorkflowBaseUrl(`http://localhost:${port}`));
    const found = await Promise.any(bases.map((base) => this.#probe(base))).catch(() => undefined);
    if (!found) return false;
    this.#url = createWorkflowUrl(found, { type: 'flow' });
    const { port } = new URL(found);
    if (port) pinWebhookPort(Number(port));
    return true;
  }

  async #probe(base: string): Promise<string> {
    const signal = AbortSignal.timeout(PROBE_DEADLINE_MS);
    const { body } = await request(createWorkflowUrl(base, { type: 'health' }), {
      method: 'POST',
      signal,
      dispatcher: this.#agent,
    });
    const { healthy } = (await body.json()) as { healthy?: unknown };
    if (healthy !== true) throw new Error('Not a flow route.');
    return base;
  }
}

function parseAnswer(text: string): { outcome?: object; error?: object } {
  try {
    return { ...(JSON.parse(text) as object) };
  } catch {
    return {};
  }
}

/** The receiving end, which the SDK mounts as the app's flow route. */
export function flowHandler(
  prefix: string,
  handler: QueueHandler,
  token: () => Promise<string>,
): (request: Request) => Promise<Response> {
  const refuse = (error: unknown, status: number): Response =>
    Response.json({ error: FreeholdError.from(error).toBody() }, { status });
  return async ({ headers, body: stream }) => {
    const given = toUtf8(headers.get(SIGNATURE_HEADER) ?? '');
    const body = given.length > 0 && stream ? await readLimited(stream) : undefined;
    try {
      const expected = body && toUtf8(signatureOf(body, await token()));
      if (!body || expected?.length !== given.length || !timingSafeEqual(expected, given)) {
        return refuse(
          new FreeholdError('UNAUTHORIZED', "Only this app's executor may call its flow route."),
          401,
        );
      }
      return Response.json({
        outcome: await runDelivery(prefix, handler, JSON.parse(fromUtf8(body)) as Delivery),
      });
    } catch (error) {
      return refuse(error, 500);
    }
  };
}

async function readLimited(stream: ReadableStream<Uint8Array>): Promise<Uint8Array | undefined> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of stream) {
    if ((size += chunk.length) > MAX_DELIVERY_BYTES) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
