import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { FreeholdError } from '../../../core/node/errors.ts';
import { OUTCOME_HEADER, PROXY_PREFIX } from '../../../core/node/gateway-http.ts';
import type { Node } from '../../../core/node/node.ts';
import type { Decisions, Subject } from '../audit/decisions.ts';
import { type Checkpoint, refuse } from '../checks/checkpoint.ts';
import type { Effects, Outcome } from './effects.ts';
import type { Throttle } from './throttle.ts';
import { MEGABYTE, type Upstream } from './upstream.ts';

const TARGET = new RegExp(`^${PROXY_PREFIX}([^/?]{1,64})([^?]*)\\??(.*)$`, 's');
/** A caller that takes none of its answer for this long has gone. */
const STALLED_MS = 60_000;

interface Fronted {
  upstream: Upstream;
  throttle: Throttle;
}

export interface ProxyParts {
  node: Node;
  checkpoint: Checkpoint;
  effects: Effects;
  decisions: Decisions;
  upstreams: Map<string, Fronted>;
}

/** Takes one request from its signature to its answer. Never rejects. */
export async function proxy(parts: ProxyParts, request: FastifyRequest, reply: FastifyReply): Promise<void> {
  const { node, decisions } = parts;
  const [, name = '', path = '', query = ''] = TARGET.exec(request.raw.url ?? '') ?? [];
  const subject: Subject = { upstream: name, method: request.method, path, isForwarded: false };
  const cleanups: (() => void)[] = [];
  try {
    const { answer, isReplay, settled } = await decide(parts, request, subject, query, cleanups);
    const head = [
      OUTCOME_HEADER,
      isReplay ? 'replayed' : 'forwarded',
      ...answer.headers.flatMap(({ name, value }) => [name, value]),
    ];
    const response = reply.hijack().raw;
    if (Buffer.isBuffer(answer.body)) {
      const hasLength = request.method !== 'HEAD' && answer.status !== 204 && answer.status !== 304;
      response
        .writeHead(answer.status, hasLength ? [...head, 'content-length', String(answer.body.length)] : head)
        .end(answer.body);
    } else {
      response.writeHead(answer.status, head).flushHeaders();
      const [relayed, recorded] = await Promise.allSettled([relay(answer.body, response), settled]);
      for (const each of [recorded, relayed]) if (each.status === 'rejected') throw each.reason;
    }
  } catch (thrown) {
    let error = FreeholdError.from(thrown);
    if (error.code === 'INTERNAL') {
      if (!node.closing.aborted) node.log.error({ err: thrown }, 'A request failed.');
      error = new FreeholdError('INTERNAL', 'The gateway failed. Its log says why.');
    }
    await decisions.refused(subject, error.code);
    if (reply.sent) reply.raw.destroy();
    else refuse(reply, error);
  } finally {
    for (const cleanup of cleanups) cleanup();
  }
}

async function decide(
  parts: ProxyParts,
  { raw }: FastifyRequest,
  subject: Subject,
  query: string,
  cleanups: (() => void)[],
): Promise<Outcome> {
  const { node, checkpoint, effects, decisions } = parts;
  const { path } = subject;
  if (!subject.upstream)
    throw new FreeholdError(
      'PATH_AMBIGUOUS',
      `A request's target must begin with ${PROXY_PREFIX} and a name.`,
    );
  const permit = await checkpoint.permit(raw, subject.upstream, path, subject);
  const { upstream, throttle } = parts.upstreams.get(subject.upstream) as Fronted;
  upstream.assertAllows(permit.route, query);
  if (node.closing.aborted) throw new FreeholdError('SHUTTING_DOWN', 'The gateway is shutting down.');
  node.health.assertRoom();
  cleanups.push(throttle.enter(permit.customer));
  const body = await checkpoint.receive(raw, raw, permit, upstream.settings.max_request_mb * MEGABYTE);
  cleanups.push(() => body.discard());
  checkpoint.assertStillGranted(permit);

  const isEffect = upstream.isEffect(permit.route);
  const steps = {
    assertLeads: () => checkpoint.assertLeads(permit),
    announce: () => decisions.forwarding(subject),
    send: () =>
      decisions.timing(subject, upstream.send({ signed: permit.signed, path, query, body, isEffect })),
  };
  if (isEffect) {
    const outcome = await effects.perform({ permit, upstream, ...steps });
    if (outcome.isReplay) await decisions.replaying(subject);
    return outcome;
  }
  await steps.assertLeads();
  await steps.announce();
  return { answer: await steps.send(), isReplay: false };
}

/** A caller that hangs up is no failure of the gateway's. */
async function relay(body: AsyncIterable<Buffer>, response: ServerResponse): Promise<void> {
  response.setTimeout(STALLED_MS, () => response.writableNeedDrain && response.destroy());
  await pipeline(body, response).catch((error: unknown) => {
    if (error instanceof FreeholdError) throw error;
  });
}
