import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { infohashOf } from '../../../../core/blobs/infohash.ts';
import { MAX_JSON_BYTES } from '../../../../core/node/user-text.ts';
import { toHex } from '../../../../core/protocol/bytes.ts';
import { serve, type Served, tourBundle } from '../../../support/served.ts';
import { sharedTerminal } from '../../../support/terminal.ts';

const RUN = 'wrun_01JEXAMP1E0000000000000000';
const shell = sharedTerminal();
let node: Served;

beforeAll(async () => {
  node = await (await serve(shell)).deployTour();
});

async function problemOf(answer: Promise<Response>) {
  const response = await answer;
  expect(response.headers.get('content-type')).toContain('application/problem+json');
  return [response.status, ((await response.json()) as { code: string }).code];
}

describe('the token', () => {
  const withoutIt = (): Record<string, string>[] => [
    {},
    { authorization: `Bearer ${'0'.repeat(64)}` },
    { authorization: node.token },
  ];

  test.each([
    'POST /v1/runs',
    'GET /v1/runs',
    `GET /v1/runs/${RUN}`,
    `GET /v1/runs/${RUN}/result`,
    `GET /v1/runs/${RUN}/stream`,
    `GET /v1/runs/${RUN}/export`,
    `POST /v1/runs/${RUN}/cancel`,
    'POST /v1/hooks',
    'POST /v1/deployments',
    'GET /v1/world',
  ])('is needed for %s', async (route) => {
    const [method, path] = route.split(' ');
    for (const headers of withoutIt())
      expect(await problemOf(fetch(node.url + path, { method, headers }))).toEqual([401, 'UNAUTHORIZED']);
  });

  test('is needed to open the WebSocket', async () => {
    const open = (headers: Record<string, string>) =>
      new WebSocket(`${node.url.replace('http', 'ws')}/v1/world`, { headers });
    for (const headers of withoutIt()) await expect(once(open(headers), 'open')).rejects.toThrow('401');

    const socket = open({ authorization: `Bearer ${node.token}` });
    await once(socket, 'open');
    socket.send('not a frame');
    expect((await once(socket, 'close'))[0]).toBe(1007);
  });

  test('is not needed for health and metrics', async () => {
    await node.result(await node.start('echo'));
    const text = async (path: string) => (await fetch(node.url + path)).text();
    expect(await text('/healthz')).toBe('{"status":"alive","name":"executor"}');
    expect(await text('/readyz')).toBe('{"status":"ready"}');
    expect(await text('/metrics')).toMatch(/^freehold_ready 1$/m);
    expect(await text('/metrics')).toMatch(/^freehold_blocks_total [1-9]/m);
  });
});

describe('bad requests', () => {
  test.each([
    ['/v1/runs', '{"workflow":', 400, 'JSON_INVALID'],
    ['/v1/runs', '{"workflow":"echo","args":[12345678901234567890]}', 400, 'JSON_INVALID'],
    ['/v1/runs', '{"workflow":"echo","arguments":[]}', 400, 'REQUEST_INVALID'],
    ['/v1/runs', '{"workflow":"echo","runId":"../x"}', 400, 'REQUEST_INVALID'],
    ['/v1/runs', '{"workflow":"nope"}', 404, 'WORKFLOW_UNKNOWN'],
    ['/v1/runs?limit=0', undefined, 400, 'REQUEST_INVALID'],
    ['/v1/runs/%zz', undefined, 400, 'REQUEST_INVALID'],
    [`/v1/runs/${RUN}`, undefined, 404, 'RUN_NOT_FOUND'],
    [`/v1/runs/${RUN}/export`, undefined, 404, 'RUN_NOT_FOUND'],
    [`/v1/runs/${RUN}/stream`, undefined, 404, 'RUN_NOT_FOUND'],
    [`/v1/runs/${RUN}/cancel`, '', 404, 'RUN_NOT_FOUND'],
    [`/v1/runs/${RUN}/result?wait_ms=60001`, undefined, 400, 'REQUEST_INVALID'],
    ['/v1/hooks', '{"token":"nobody","payload":1}', 404, 'HOOK_NOT_FOUND'],
    ['/v1/deployments', '', 400, 'BUNDLE_INVALID'],
    ['/v2/runs', undefined, 404, 'ROUTE_NOT_FOUND'],
  ])('%s with %s is a %i %s, and changes nothing', async (path, body, status, code) => {
    const runIds = async () =>
      (await node.call('/v1/runs')).data.map(({ runId }: { runId: string }) => runId);
    const before = await runIds();
    expect(await problemOf(node.fetch(path, body))).toEqual([status, code]);
    expect(await runIds()).toEqual(before);
  });

  test('a body over the limit is refused with the limit, before it is read', async () => {
    const headers = { authorization: `Bearer ${node.token}`, 'content-length': MAX_JSON_BYTES + 1 };
    const sending = request(`${node.url}/v1/runs`, { method: 'POST', headers });
    sending.flushHeaders();
    const [response] = await once(sending, 'response');
    expect(await json(response)).toMatchObject({
      status: 413,
      code: 'LIMIT_EXCEEDED',
      detail: expect.stringContaining(String(MAX_JSON_BYTES)),
    });
    sending.destroy();
  });
});

test('a deployment id is the infohash of the stored blob', async () => {
  const { deploymentId } = await node.call('/v1/deployments', await tourBundle());
  expect(toHex(infohashOf(readFileSync(join(node.data, 'blobs', deploymentId))))).toBe(deploymentId);
  expect(await node.inspect(await node.start('echo'))).toMatchObject({ deploymentId });
});

test('a start that is repeated under its id starts one run', async () => {
  const body = { workflow: 'echo', args: [1], runId: RUN.replace(/0$/, '1') };
  expect((await node.fetch('/v1/runs', body)).status).toBe(201);
  expect(await problemOf(node.fetch('/v1/runs', { ...body, args: [2] }))).toEqual([409, 'CONFLICT']);
  expect((await node.result(body.runId)).result).toEqual([1]);
});

test('a listing refuses a cursor that it did not give out', async () => {
  expect(await problemOf(node.fetch('/v1/runs?cursor=zz'))).toEqual([400, 'REQUEST_INVALID']);
});

describe('a webhook', () => {
  test("has a URL on the executor's port, needs no token, and gets the workflow's response", async () => {
    const runId = await node.start('awaitWebhook');
    await node.hookOf(runId);
    const url = new URL((await node.call(`/v1/runs/${runId}/stream?wait_ms=60000`)).data[0]);
    expect(url.port).toBe(new URL(node.url).port);

    const response = await fetch(node.url + url.pathname, {
      method: 'PUT',
      headers: { 'x-from': 'afar' },
      body: 'héllo',
    });
    expect([response.status, response.headers.get('x-seen'), await response.text()]).toEqual([
      201,
      'yes',
      'thanks',
    ]);
    expect((await node.result(runId)).result).toEqual({ method: 'PUT', from: 'afar', body: 'héllo' });
  });

  test('is not a way to resume an ordinary hook', async () => {
    const runId = await node.start('awaitHook', 'guessable');
    const url = `${node.url}/.well-known/workflow/v1/webhook/${await node.hookOf(runId)}`;
    expect(await problemOf(fetch(url, { method: 'POST', body: '1' }))).toEqual([404, 'HOOK_NOT_FOUND']);
    expect((await node.inspect(runId)).status).toBe('running');
  });
});
