import { createHash, timingSafeEqual } from 'node:crypto';
import type { AddressInfo } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import type { z } from 'zod';
import { readEndpoint } from './data-directory.ts';
import { codeOf, ERRORS, FreeholdError, messageOf } from './errors.ts';
import { cannotListen, formatHostPort, reachableAt } from './network.ts';
import type { Node } from './node.ts';
import { decodeText, MAX_JSON_BYTES, parseJson } from './user-text.ts';

const REQUEST_TIMEOUT_MS = 300_000;
const MAX_CONNECTIONS = 4096;
const MAX_PATH_PARAMETER_LENGTH = 4096;

/** A server with the routes that every role has, and with errors as problem+json. */
export function createServer(
  node: Node,
  problemOfRole?: () => FreeholdError | undefined,
  tls?: { cert: string; key: string },
): FastifyInstance {
  // No request log: a webhook's URL is its secret.
  const server = Fastify({
    ...(tls && ({ https: tls } as object)),
    bodyLimit: MAX_JSON_BYTES,
    requestTimeout: REQUEST_TIMEOUT_MS,
    forceCloseConnections: true,
    return503OnClosing: false,
    routerOptions: { maxParamLength: MAX_PATH_PARAMETER_LENGTH },
    frameworkErrors: (_error, _request, reply) =>
      sendProblem(reply, new FreeholdError('REQUEST_INVALID', 'The URL is malformed.')),
  });
  server.server.maxConnections = MAX_CONNECTIONS;
  readBodiesAsBytes(server);

  server.setErrorHandler((thrown, request, reply) => {
    const error = explain(thrown, request);
    if (error.code === 'INTERNAL')
      node.log.error({ err: thrown, route: request.routeOptions.url }, 'A request failed.');
    sendProblem(reply, error);
  });
  server.setNotFoundHandler(() => {
    throw new FreeholdError('ROUTE_NOT_FOUND', 'There is no such route.');
  });

  server.get('/healthz', () => ({ status: 'alive', name: node.name }));
  server.get('/readyz', () => {
    if (node.closing.aborted) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    const problem = node.health.problem ?? problemOfRole?.();
    return problem ? Promise.reject(new NotReady(problem)) : { status: 'ready' };
  });
  server.get('/metrics', async (_request, reply) => {
    return reply.type(node.metrics.contentType).send(await node.metrics.metrics());
  });
  return server;
}

/** `curl -d` labels JSON as a form, so the label is not trusted either way. */
export function readBodiesAsBytes(scope: FastifyInstance): void {
  scope.removeAllContentTypeParsers();
  scope.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));
}

/** Probes expect 503, whatever the cause. */
class NotReady extends FreeholdError {
  constructor(problem: FreeholdError) {
    super(problem.code, problem.message);
  }
}

export function sendProblem(reply: FastifyReply, error: FreeholdError): void {
  const status = error instanceof NotReady ? 503 : ERRORS[error.code].status;
  const { code, message, details } = error.toBody();
  if (status === 429) reply.header('retry-after', '1');
  if (status === 401) reply.header('www-authenticate', code === 'UNAUTHORIZED' ? 'Bearer' : 'Signature');
  void reply.code(status).type('application/problem+json').send({ status, code, detail: message, details });
}

function explain(thrown: unknown, request: FastifyRequest): FreeholdError {
  const code = codeOf(thrown);
  if (code === 'FST_ERR_CTP_BODY_TOO_LARGE') {
    return new FreeholdError(
      'LIMIT_EXCEEDED',
      `The request is over the limit of ${request.routeOptions.bodyLimit} bytes.`,
    );
  }
  if (code?.startsWith('FST_ERR_CTP_') || code === 'ECONNRESET') {
    return new FreeholdError('REQUEST_INVALID', `${messageOf(thrown)}.`);
  }
  return FreeholdError.from(thrown);
}

export function authorize(request: FastifyRequest, tokens: string[]): void {
  const fingerprint = (text: string): Buffer => createHash('sha256').update(text).digest();
  const given = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1] ?? '';
  if (!tokens.some((token) => timingSafeEqual(fingerprint(given), fingerprint(token)))) {
    throw new FreeholdError(
      'UNAUTHORIZED',
      "This needs the bearer token in keys/api-token of the node's data directory.",
    );
  }
}

export function validate<S extends z.ZodType>(schema: S, value: unknown): z.infer<S> {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const reasons = parsed.error.issues
    .slice(0, 5)
    .map(({ path, message }) => [...path.slice(-3), ` ${message}.`].join(':'));
  throw new FreeholdError(
    'REQUEST_INVALID',
    `The request is not valid: ${reasons.join(' ').trim().slice(0, 1000)}`,
  );
}

export function jsonBody<S extends z.ZodType>(schema: S, request: FastifyRequest): z.infer<S> {
  const { body } = request;
  const isEmpty = !(body instanceof Uint8Array) || body.length === 0;
  return validate(schema, isEmpty ? {} : parseJson(decodeText(body, 'The body'), 'The body'));
}

/** Aborts when the caller hangs up or the answer has been sent. */
export function whileConnected(reply: FastifyReply): AbortSignal {
  const connected = new AbortController();
  reply.raw.once('close', () => connected.abort());
  return connected.signal;
}

/** Listens, and returns the URL. Port 0 is any free port, by preference the last one, so that URLs stay valid. */
export async function listen(
  server: FastifyInstance,
  node: Node,
  host: string,
  port: number,
): Promise<string> {
  const last = port === 0 ? await readEndpoint(node.data.path) : undefined;
  try {
    await server
      .listen({ host, port: last ? Number(new URL(last.url).port) : port })
      .catch((error: unknown) => {
        if (!last) throw error;
        return server.listen({ host, port });
      });
  } catch (error) {
    throw cannotListen(error, host, port);
  }
  const scheme = server.server instanceof TlsServer ? 'https' : 'http';
  const url = `${scheme}://${formatHostPort(reachableAt(server.server.address() as AddressInfo))}`;
  await node.data.announce(url);
  return url;
}
