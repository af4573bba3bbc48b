// gateway() in real steps, on a lone executor that answers the gateway's questions itself.
import { afterAll, beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest';
import { Client } from '../../cli/client.ts';
import { keysIn } from '../../cli/enrolment.ts';
import { formatGrant } from '../../core/keys/grant.ts';
import { delegate } from '../../core/keys/ucan.ts';
import { parseRule } from '../../core/protocol/route-rule.ts';
import { start } from '../../roles/gateway/index.ts';
import { gateway } from '../../sdk/index.ts';
import { testNode } from '../core/node/test-node.ts';
import { coded } from '../core/protocol/coded.ts';
import { fixtureBundle } from '../support/bundles.ts';
import { certificate } from '../support/certificates.ts';
import { Rig } from '../support/executor-rig.ts';
import { hostApp, hostProject } from '../support/host-app.ts';
import { quietConfig } from '../support/local-circle.ts';
import { MockApi } from '../support/mock-api.ts';
import { terminal } from '../support/terminal.ts';
import { upstream } from '../support/upstream.ts';

const [rig, api] = [new Rig(), new MockApi()];
const call = (path: string, body?: object, method?: 'DELETE') =>
  new Client({ data: rig.data }).call<any>(path, { body, method });

beforeAll(async () => {
  const [bundle] = await Promise.all([fixtureBundle('gateway'), rig.start(), api.listen()]);
  await rig.executor.deploy(bundle);
});
beforeEach(() => api.reset());
afterAll(() => Promise.all([rig.remove(), api.close()]));

async function granted({ billing = {}, tls = false, before = [] as string[], rule = '* /v1/**' } = {}) {
  const node = await testNode();
  const pem = tls ? certificate() : undefined;
  const upstreams = { billing: { url: api.url, allow: ['* /**'], ...billing } };
  const { url } = await start(
    node,
    quietConfig({ gateway: { upstreams, tls_cert: pem?.certFile, tls_key: pem?.keyFile } }),
  );
  const chain = await delegate((await keysIn(node.data.path)).keyPair, {
    audience: (await call('/v1/status')).did,
    scopes: [{ upstream: 'billing', rule: parseRule(rule)! }],
    expiresAtMs: Date.now() + 600_000,
  });
  const grant = formatGrant({ chain, urls: [...before, url], ca: pem?.cert ?? null });
  await call('/v1/grants', { grant, replace: true });
  return grant;
}

async function resultOf(workflow: string, ...args: unknown[]) {
  const { runId } = await call('/v1/runs', { workflow, args });
  return (await call(`/v1/runs/${runId}/result?wait_ms=60000`)).result;
}

it('is shaped like fetch, trusts the CA of its grant, and passes over a gateway that is away', async () => {
  const away = await new MockApi().listen();
  await away.close();
  await granted({ tls: true, before: [away.url] });
  api.next(
    ({ response }) => response.writeHead(404, { 'x-answer': 'yes' }).end('no such card'),
    ({ response }) => response.writeHead(204).end(),
  );
  const init = { method: 'put', headers: { 'X-Account': '7' }, body: 'été' };
  expect(await resultOf('request', 'billing', '/v1/cards/é 1?q=a b#top', init)).toEqual([
    404,
    'yes',
    'no such card',
  ]);
  expect(api.seen).toMatchObject([
    {
      method: 'PUT',
      url: '/v1/cards/%C3%A9%201?q=a%20b',
      headers: { 'x-account': '7' },
      body: Buffer.from('été'),
    },
  ]);
  expect(await resultOf('request', 'billing', '/v1/cards/1', { method: 'DELETE' })).toEqual([204, null, '']);
});

it('gives each request of a step the same key in every attempt', async () => {
  await granted({ billing: { idempotency: 'header' } });
  const { answers, keyOfX } = await resultOf('twice');
  const effects = api.seen.filter(({ method }) => method === 'POST');
  expect(effects.map(({ url }) => url).sort()).toEqual(['/v1/form', '/v1/stream', '/v1/x', '/v1/y']);
  expect(answers).toEqual(['answer 3', 'answer 4', 'answer 5', 'answer 6']);
  expect(api.seen).toHaveLength(effects.length + 3);
  expect(effects.find(({ url }) => url === '/v1/x')!.headers['idempotency-key']).toBe(keyOfX);
  const form = await new Response(effects[0]!.body, { headers: effects[0]!.headers as never }).formData();
  expect(form.get('scan')).toMatchObject({ name: 'scan.png', size: 400_000 });
});

it.each([
  ['payroll', '/v1/charges', {}, 'GRANT_NOT_FOUND'],
  ['billing', '/v2/charges', {}, 'NOT_GRANTED'],
  ['billing', '/v1/cards/../admin', {}, 'PATH_AMBIGUOUS'],
  ['billing', 'http://127.0.0.1/v1/charges', {}, 'REQUEST_INVALID'],
  ['billing', '/v1/charges', { body: 'with GET' }, 'REQUEST_INVALID'],
  ['billing', '/v1/charges', { headers: { name: 'é' } }, 'REQUEST_INVALID'],
  ['billing', '/v1/secrets', { method: 'HEAD' }, 'ROUTE_DENIED'],
])('tells the workflow why it cannot call %s at %s with %j', async (name, path, init, code) => {
  await granted({ billing: { deny: ['GET /v1/secrets'] } });
  expect(await resultOf('request', name, path, init)).toBe(code);
  expect(api.seen).toEqual([]);
});

const breaks = ({ response }: any) => response.destroy();
const finds = (what: string) => (seen: any) => seen.response.end(what);

it('ends a step without a reconciler at an unknown outcome, with no retry', async () => {
  await granted();
  const marks = await upstream();
  api.next(breaks);
  expect(await resultOf('pay', marks.url, 'a')).toBe('OUTCOME_UNKNOWN');
  expect([api.seen.length, marks.requests.length]).toEqual([1, 1]);
});

it('puts each doubt to the reconciler, and calls again only when that finds that nothing happened', async () => {
  await granted();
  api.next(breaks, finds('none'), breaks, finds('charged'));
  expect(await resultOf('pay', (await upstream()).url, 'reconciled')).toBe('charged');
  expect(api.seen.map(({ url }) => url)).toEqual([
    '/v1/charges/reconciled',
    '/v1/search',
    '/v1/charges/reconciled',
    '/v1/search',
  ]);
});

it("takes no grant under the name of another owner's API, unless it is given a name of its own", async () => {
  const first = await granted();
  await granted();
  await expect(call('/v1/grants', { grant: first })).rejects.toEqual(coded('CONFLICT', '--as'));
  await call('/v1/grants', { grant: first, as: 'old-billing' });
  onTestFinished(() => call('/v1/grants/old-billing', undefined, 'DELETE'));
  expect((await resultOf('request', 'old-billing', '/v1/a', {}))[0]).toBe(201);
  expect((await call('/v1/grants')).grants.map(({ name }: any) => name).sort()).toEqual([
    'billing',
    'old-billing',
  ]);
});

it('works in an app that runs its own steps', async () => {
  await granted();
  const app = await hostApp(await hostProject(terminal(), 'gateway'), {
    FREEHOLD_DATA: rig.data,
    FREEHOLD_DEPLOYMENT: 'shop',
  });
  api.next(breaks, finds('none'));
  expect(await app.ask('result', await app.ask('start', 'pay', (await upstream()).url, 'reconciled'))).toBe(
    'answer 3',
  );
});

it('refuses to be called outside a step', async () => {
  await expect(gateway('billing').fetch('/v1/charges')).rejects.toThrow(/step/);
});
