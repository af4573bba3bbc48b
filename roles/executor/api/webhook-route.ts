import { WORKFLOW_ROUTE_BASE } from '@workflow/utils';
import type { FastifyInstance } from 'fastify';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Workers } from '../queue/workers.ts';
import { hookNotFound } from '../runs/transitions.ts';
import type { WorldParts } from '../world-service.ts';

/** How long a caller waits for a workflow that answers its webhook itself. */
const RESPONSE_DEADLINE_MS = 300_000;
const FRAMING_HEADERS = new Set(['connection', 'content-length', 'keep-alive', 'transfer-encoding']);

/** Serves `createWebhook()` for bundles, through the SDK in the run's own worker. The token is the credential. */
export function addWebhookRoute(
  server: FastifyInstance,
  { directory, calls }: WorldParts,
  workers: Workers,
): void {
  server.all(`${WORKFLOW_ROUTE_BASE}/webhook/:token`, async (request, reply) => {
    const { token } = request.params as { token: string };
    const hook = await directory.find(token, 'none');
    const code = await calls.code({ runId: hook.runId });
    if (!hook.isWebhook || code.type !== 'bundle') throw hookNotFound();

    const { method, body, raw } = request;
    const url = URL.parse(request.url, `${request.protocol}://${request.host}`)?.href;
    if (!url) throw new FreeholdError('REQUEST_INVALID', 'The Host header is malformed.');
    const headers = Object.entries(raw.headersDistinct).flatMap(([name, values = []]) =>
      values.map((value): [string, string] => [name, value]),
    );
    const sent = {
      token,
      url,
      method,
      headers,
      body: body instanceof Uint8Array ? new Uint8Array(body) : undefined,
    };

    const patience = new AbortController();
    const deadline = setTimeout(() => patience.abort(), RESPONSE_DEADLINE_MS);
    reply.raw.once('close', () => patience.abort());
    const response = await workers
      .use(code, (worker) => worker.webhook(sent, patience.signal))
      .finally(() => clearTimeout(deadline));

    for (const [name, value] of response.headers) if (!FRAMING_HEADERS.has(name)) reply.header(name, value);
    return reply
      .code(response.status)
      .send(response.body.length > 0 ? Buffer.from(response.body) : undefined);
  });
}
