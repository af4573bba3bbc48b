import { once } from 'node:events';
import { expect, it } from 'vitest';
import { z } from 'zod';
import { FreeholdError } from '../../../core/node/errors.ts';
import { authorize, createServer, jsonBody, listen, whileConnected } from '../../../core/node/http.ts';
import { gate } from './gate.ts';
import { coded } from '../protocol/coded.ts';
import { SAVED_AS } from './saved-as.ts';
import { testNode } from './test-node.ts';

async function serve(path?: string) {
  const node = await testNode(path);
  const server = createServer(node);
  node.onClose(() => server.close());
  server.post('/echo', { bodyLimit: 64 }, async (request) =>
    jsonBody(z.object({ n: z.int().default(0) }), request),
  );
  server.get('/private', async (request) => {
    authorize(request, [node.apiToken]);
    return {};
  });
  server.get('/busy/:id', () =>
    Promise.reject(new FreeholdError('EXECUTOR_BUSY', 'Later.', { details: { waiting: 3 } })),
  );
  server.get('/bug', () => Promise.reject(new TypeError('oops')));
  return { node, server, listenOn: (port: number) => listen(server, node, '127.0.0.1', port) };
}

const portOf = (url: string) => Number(new URL(url).port);

it('admits only the bearer of its token', async () => {
  const { node, server } = await serve();
  const get = (authorization: string) => server.inject({ url: '/private', headers: { authorization } });
  expect((await get(`bearer ${node.apiToken}`)).statusCode).toBe(200);
  for (const wrong of [
    '',
    'Bearer ',
    node.apiToken,
    `Basic ${node.apiToken}`,
    `Bearer ${node.apiToken.slice(1)}`,
    `Bearer ${node.apiToken}0`,
  ]) {
    const { statusCode, headers, body } = await get(wrong);
    expect([statusCode, headers['www-authenticate']]).toEqual([401, 'Bearer']);
    expect(body).not.toContain(node.apiToken.slice(1));
  }
});

it.each([
  ['an unknown route', '/nowhere', undefined, 404, 'ROUTE_NOT_FOUND', 'no such route'],
  ['a malformed URL', '/busy/%zz', undefined, 400, 'REQUEST_INVALID', 'URL'],
  ['bad JSON', '/echo', '{"n":1,}', 400, 'JSON_INVALID', 'column 8'],
  ['a body of another shape', '/echo', '{"n":"1"}', 400, 'REQUEST_INVALID', 'n: '],
  ['a body over the limit', '/echo', ' '.repeat(65), 413, 'LIMIT_EXCEEDED', '64 bytes'],
  ['a bug', '/bug', undefined, 500, 'INTERNAL', 'oops'],
])('answers %s with problem+json', async (_what, url, body, status, code, detail) => {
  const { server } = await serve();
  const response = await server.inject({ url, body, method: body ? 'POST' : 'GET' });
  expect([response.statusCode, response.headers['content-type']]).toEqual([
    status,
    expect.stringContaining('application/problem+json'),
  ]);
  expect(response.json()).toEqual({ status, code, detail: expect.stringContaining(detail) });
});

it('tells a caller that it turns away when to come back', async () => {
  const response = await (await serve()).server.inject('/busy/1');
  expect([response.statusCode, response.headers['retry-after'], response.json().details]).toEqual([
    429,
    '1',
    { waiting: 3 },
  ]);
});

it('reads JSON however it is saved or labelled, and no body as an empty object', async () => {
  const { server } = await serve();
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  const echo = async (body?: Buffer) =>
    (await server.inject({ method: 'POST', url: '/echo', headers, body })).json();
  for (const [, save] of SAVED_AS) expect(await echo(save('{\n"n":7}'))).toEqual({ n: 7 });
  expect(await echo()).toEqual({ n: 0 });
});

it('stays alive, but stops being ready, when the disk fills', async () => {
  const { node, server } = await serve();
  const probe = async () => [
    (await server.inject('/healthz')).statusCode,
    (await server.inject('/readyz')).statusCode,
    /^freehold_ready (\d)/m.exec((await server.inject('/metrics')).body)?.[1],
  ];
  expect(await probe()).toEqual([200, 200, '1']);
  node.health.fail(new Error('No space left on device'));
  expect(await probe()).toEqual([200, 503, '0']);
  expect((await server.inject('/readyz')).json().code).toBe('DISK_FULL');
});

it('stops being ready when shutdown begins', async () => {
  const { node, server } = await serve();
  let code;
  node.onClose(async () => void (code = (await server.inject('/readyz')).json().code));
  await node.close();
  expect(code).toBe('SHUTTING_DOWN');
});

it('names a port that is taken', async () => {
  const port = portOf(await (await serve()).listenOn(0));
  await expect((await serve()).listenOn(port)).rejects.toThrow(coded('PORT_TAKEN', `${port}`));
});

it('returns to its last port, or takes another if that is in use', async () => {
  const first = await serve();
  const url = await first.listenOn(0);
  await first.node.close();
  expect(await (await serve(first.node.data.path)).listenOn(0)).toBe(url);

  const rival = await serve();
  await rival.node.data.announce(url);
  const other = await rival.listenOn(0);
  expect(other).not.toBe(url);
  expect((await fetch(`${other}/healthz`)).status).toBe(200);
});

it('tells a route that its caller has hung up', async () => {
  const { server, listenOn } = await serve();
  const { pass, reached } = gate();
  let signal!: AbortSignal;
  server.get('/wait', (_request, reply) => {
    signal = whileConnected(reply);
    return pass();
  });
  const caller = new AbortController();
  const response = fetch(`${await listenOn(0)}/wait`, { signal: caller.signal });
  await reached;
  expect(signal.aborted).toBe(false);
  caller.abort();
  await Promise.all([once(signal, 'abort'), expect(response).rejects.toThrow()]);
});
