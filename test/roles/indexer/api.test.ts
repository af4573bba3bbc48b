import { writeFileSync } from 'node:fs';
import { createServer, get, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { verifyExport } from '../../../core/journal/verify.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { startRelay } from '../../../roles/indexer/api/relay.ts';
import { certify, STANDBY } from '../../core/protocol/circle.ts';
import { op, START_MS } from '../../core/protocol/samples.ts';
import { IndexerApi } from '../../support/indexer-api.ts';
import { scratch } from '../../support/scratch.ts';
import { IndexerRig, serialised, written } from './rig.ts';

const rig = new IndexerRig();
const run = written({ workflow: '=cmd|"a",b', input: serialised('tea'), attributes: { note: '\u001b[2J' } });

beforeAll(async () => {
  await rig.start({ origins: ['https://runs.example'] });
  run.write(START_MS, op.begin());
  for (const word of ['a', 'b', 'c']) run.say(START_MS, 'out', toUtf8(word));
  await rig.file(run.succeed(STANDBY, 3, certify).say(START_MS, 'out', toUtf8('d')));
});
afterAll(() => rig.remove());

/** fetch would not send these headers as they are given. */
const statusWith = (headers: Record<string, string>, path = '/api/about') =>
  new Promise<IncomingMessage>((resolve) =>
    get(rig.api.url + path, { headers: { authorization: `Bearer ${rig.api.token}`, ...headers } }, resolve),
  ).then((response) => response.resume().statusCode);

it('answers every route as its OpenAPI description says, and only with the token', async () => {
  const { paths } = (await (await fetch(`${rig.api.url}/api/openapi.json`)).json()) as any;
  const samples: Record<string, string | number> = { entry: 0, name: 'out' };
  expect(Object.keys(paths).length).toBeGreaterThan(14);
  for (const [template, { get: operation }] of Object.entries<any>(paths)) {
    const path = template.replace('{runId}', run.runId);
    const needed = operation.parameters.filter((each: any) => each.required && each.in === 'query');
    const response = await rig.api.fetch(
      path,
      Object.fromEntries(needed.map(({ name }: any) => [name, samples[name]])),
    );
    const [[type, { schema }]] = Object.entries<any>(operation.responses[200].content) as [[string, any]];
    expect([path, response.status, response.headers.get('content-type')]).toEqual([
      path,
      200,
      expect.stringContaining(type),
    ]);
    if (schema) z.fromJSONSchema(schema).parse(await response.json());
    else await response.body!.cancel();
    expect((await fetch(`${rig.api.url}${path}`)).status).toBe(401);
  }
});

it('changes nothing, whatever the method', async () => {
  const headers = { authorization: `Bearer ${rig.api.token}` };
  for (const path of ['/api/runs', '/v1/runs', `/v1/runs/${run.runId}/cancel`])
    expect((await fetch(rig.api.url + path, { method: 'POST', headers })).status).toBe(404);
});

it.each([
  [{ host: 'localhost:1' }, 200],
  [{ host: '[::1]:1', origin: 'http://[::1]:1' }, 200],
  [{ host: 'runs.example', origin: 'https://runs.example' }, 200],
  [{ host: 'rebound.example' }, 403],
  [{ host: 'localhost.rebound.example' }, 403],
  [{ host: 'rebound.example@localhost' }, 403],
  [{ host: 'localhost:1', origin: 'http://localhost:2' }, 403],
  [{ origin: 'https://other.example' }, 403],
  [{ origin: 'null' }, 403],
])('answers a request with %o by %i', async (headers, status) => {
  expect(await statusWith(headers)).toBe(status);
  if (status === 403) expect(await statusWith(headers, '/')).toBe(403);
});

it('allows a page nothing from outside, even on an error', async () => {
  const { headers } = await fetch(`${rig.api.url}/api/runs`);
  expect(headers.get('content-security-policy')).toMatch(
    /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
  );
  expect(headers.get('content-security-policy')).not.toMatch(/unsafe|\*|https?:/);
  expect([headers.get('referrer-policy'), headers.get('access-control-allow-origin')]).toEqual([
    'no-referrer',
    null,
  ]);
  expect((await fetch(`${rig.api.url}/assets/..%2F..%2Fpackage.json`)).status).toBe(404);
});

it.each([
  ['/api/runs?status=done', 400, 'REQUEST_INVALID'],
  ['/api/runs?stauts=failed', 400, 'REQUEST_INVALID'],
  ['/api/runs?since=yesterday', 400, 'REQUEST_INVALID'],
  ['/api/runs?since=2026-01-01T00:00:00', 400, 'REQUEST_INVALID'],
  ['/api/runs?attribute=tier', 400, 'REQUEST_INVALID'],
  ['/api/runs?limit=1001', 400, 'REQUEST_INVALID'],
  ['/api/runs?cursor=wrun_UNKNOWN', 400, 'REQUEST_INVALID'],
  ['/api/runs/wrun_UNKNOWN', 404, 'RUN_NOT_FOUND'],
  [`/api/runs/${run.runId}/payloads?entry=99`, 404, 'ENTITY_NOT_FOUND'],
  [`/api/runs/${run.runId}/stream?name=in`, 404, 'ENTITY_NOT_FOUND'],
  [`/api/runs/${run.runId}/proof?epoch=7`, 404, 'ENTITY_NOT_FOUND'],
  [`/api/runs/${run.runId}/proof?epoch=0&start=3`, 404, 'ENTITY_NOT_FOUND'],
])('refuses %s', async (path, status, code) => {
  expect(await (await rig.api.fetch(path)).json()).toMatchObject({ status, code });
});

it('reads a stream from any chunk, across its epochs', async () => {
  const read = async (from: number, limit: number) =>
    (await rig.api.get(`/api/runs/${run.runId}/stream`, { name: 'out', from, limit })).data
      .map(({ value }: any) => value)
      .join('');
  expect(
    await Promise.all([read(0, 9), read(1, 1), read(2, 2), read(-1, 9), read(-9, 2), read(4, 1)]),
  ).toEqual(['abcd', 'b', 'cd', 'd', 'ab', '']);
});

it("keeps users' text from being a formula or a command in CSV", async () => {
  const [, line] = (await (await rig.api.fetch('/api/runs.csv')).text()).split('\r\n');
  expect(line).toContain(`,"'=cmd|""a"",b",running,`);
  expect(line).not.toContain('\u001b');
});

it('exports a file that verifies', async () => {
  const file = join(scratch(), 'run.freehold');
  writeFileSync(
    file,
    Buffer.from(await (await rig.api.fetch(`/api/runs/${run.runId}/export`)).arrayBuffer()),
  );
  expect(await verifyExport(file)).toMatchObject({
    epochs: 2,
    payloadsOpened: false,
    streams: [{ chunks: 4 }],
  });
});

it('tells a listener which runs have changed, once they are in the index', async () => {
  const events = (await rig.api.fetch('/api/events')).body!.pipeThrough(new TextDecoderStream()).getReader();
  expect((await events.read()).value).toBe('data: {"runs":[]}\n\n');
  const next = written();
  await next.fileIn(rig.archive);
  expect((await events.read()).value).toBe(`data: {"runs":["${next.runId}"]}\n\n`);
  expect(await rig.api.ids()).toContain(next.runId);
  await events.cancel();
});

it("relays an indexer's data to the viewer's own page, and nothing that a browser would act on", async () => {
  const hostile = createServer((_, response) =>
    response.writeHead(302, { location: '/x', 'content-type': 'text/html' }).end('<p>'),
  );
  await new Promise<void>((resolve) => hostile.listen(0, '127.0.0.1', resolve));
  const url = `http://127.0.0.1:${(hostile.address() as AddressInfo).port}`;
  const relays = await Promise.all([startRelay(rig.api, 0), startRelay({ url, token: 't' }, 0)]);
  onTestFinished(async () => void (await Promise.all(relays.map((relay) => relay.close()))));
  const [honest, other] = relays.map((relay) => new IndexerApi(relay)) as [IndexerApi, IndexerApi];

  expect(await honest.ids()).toEqual(await rig.api.ids());
  expect((await new IndexerApi({ ...honest, token: rig.api.token }).fetch('/api/runs')).status).toBe(401);
  const { status, headers } = await other.fetch('/api/runs');
  expect([status, headers.get('location'), headers.get('content-type')]).toEqual([
    502,
    null,
    'application/octet-stream',
  ]);
  hostile.close().closeAllConnections();
  expect(await (await other.fetch('/api/runs')).json()).toMatchObject({ code: 'NO_INDEXER' });
});
