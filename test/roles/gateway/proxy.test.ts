import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, copyFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { describe, expect, it, onTestFinished } from 'vitest';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import { STRANGERS_PER_SECOND } from '../../../roles/gateway/audit/decisions.ts';
import { revocationLine } from '../../../roles/gateway/checks/revocations.ts';
import { certificate } from '../../support/certificates.ts';
import { MockApi } from '../../support/mock-api.ts';
import { scratch } from '../../support/scratch.ts';
import { until } from '../../support/terminal.ts';
import { read, SECRET, sharedRig } from './rig.ts';

const rig = sharedRig('w1');
const { api } = rig;
const STARS = '*'.repeat(SECRET.length);

describe('who may call', () => {
  it('forwards a granted request, and records the decision before the upstream sees it', async () => {
    const gateway = await rig.gateway();
    const held = api.hold();
    const answered = gateway.call({ path: '/v1/charges?card=4242', key: 'k1' });
    const { response, ...seen } = await held;
    expect(seen).toMatchObject({
      method: 'POST',
      url: '/v1/charges?card=4242',
      body: Buffer.from('{"cents":1200}'),
    });
    expect(await gateway.log()).toMatchObject([
      {
        decision: 'forwarded',
        reason: 'GRANTED',
        path: '/v1/charges',
        runId: rig.run.id,
        epoch: 0,
        key: 'k1',
        executor: rig.seat.circle.self,
        grant: gateway.chain.last.id,
      },
    ]);
    response.writeHead(201, { 'x-request-id': '7' }).end('made');
    expect(await answered).toMatchObject({
      status: 201,
      text: 'made',
      headers: { 'x-request-id': '7', 'freehold-outcome': 'forwarded' },
    });
    expect(await gateway.node().metrics.metrics()).toContain(
      'decisions_total{upstream="billing",decision="forwarded",reason="GRANTED"} 1',
    );
  });

  it('refuses all that is not signed and granted, as problem+json, with one record for each', async () => {
    const gateway = await rig.gateway({ deny: ['* /v1/admin/**', 'DELETE /v1/charges/*'] });
    const grant = async (...given: Parameters<typeof rig.grant>) => (await rig.grant(...given)).last.token;
    const refusals = [
      ['REQUEST_UNSIGNED', { unsigned: { signature: 'none' } }],
      ['REQUEST_UNSIGNED', { contentDigest: 'sha-256=:of another body:' }],
      ['SIGNATURE_STALE', { nonce: 'of-another-gateway' }],
      ['NOT_A_MEMBER', { signer: keyPairFromSeed(randomBytes(32)) }],
      ['GRANT_INVALID', { grant: 'a.b.c' }],
      ['GRANT_EXPIRED', { grant: await grant(undefined, {}, Date.now() - 1000) }],
      ['NOT_GRANTED', { grant: await grant(['GET /v1/charges']) }],
      ['NOT_GRANTED', { grant: await grant(['POST /v1/refunds']) }],
      ['NOT_GRANTED', { grant: await grant(undefined, { run: 'wrun_other' }) }],
      ['NOT_GRANTED', { grant: await grant(undefined, { circle: '0'.repeat(64) }) }],
      ['NOT_GRANTED', { grant: await grant(undefined, { upstream: 'payroll' }) }],
      ['UPSTREAM_UNKNOWN', { target: '/v1/upstreams/payroll/v1/charges' }],
      ['ROUTE_DENIED', { path: '/v2/charges' }],
      // An allow rule matches each of these too.
      ['ROUTE_DENIED', { path: '/v1/admin/keys' }],
      ['ROUTE_DENIED', { path: '/v1/%41dmin;x/keys' }],
      ['ROUTE_DENIED', { method: 'DELETE', path: '/v1/charges/1/' }],
      ['ROUTE_DENIED', { path: '/v1/charges/1?_method=DELETE' }],
    ] as const;
    for (const [code, call] of refusals) {
      const { json, status, headers } = await gateway.call(call);
      expect(json, JSON.stringify(call)).toEqual({ status, code, detail: expect.any(String) });
      expect(headers['content-type']).toContain('application/problem+json');
    }
    expect(api.seen).toEqual([]);
    expect(await gateway.reasons()).toEqual(refusals.map(([code]) => `refused ${code}`));
  });

  it('takes a captured request at no second time, gateway or start, even when its key is free again', async () => {
    const [gateway, other] = [await rig.gateway(), await rig.gateway()];
    api.next(({ response }) => response.writeHead(429).end());
    const captured = await gateway.sign();
    expect((await gateway.send(captured)).status).toBe(429);
    expect((await gateway.send(captured)).code).toBe('SIGNATURE_STALE');
    expect((await other.send(captured)).code).toBe('SIGNATURE_STALE');
    await gateway.restart();
    expect((await gateway.send(captured)).code).toBe('SIGNATURE_STALE');
    expect(api.seen).toHaveLength(1);
  });

  it('follows its list of revocations, and forwards nothing while that cannot be read', async () => {
    const gateway = await rig.gateway();
    const { last } = await rig.grant();
    const codeIs = (code: string) =>
      until(async () => (await gateway.call({ grant: last.token, path: '/v2' })).code === code);
    await codeIs('ROUTE_DENIED');
    appendFileSync(gateway.revocations, 'what is this\n');
    await codeIs('STORAGE_FAILED');
    expect((await fetch(`${gateway.url}/readyz`)).status).toBe(503);
    writeFileSync(gateway.revocations, revocationLine(last));
    await codeIs('GRANT_REVOKED');
    expect((await gateway.call()).status).toBe(201);
  });

  it('counts a flood from strangers without listing all of it', async () => {
    const gateway = await rig.gateway();
    const flood = { method: 'GET', target: '/v1/upstreams/billing/v1/a', headers: {}, body: '' } as never;
    let sent = 0;
    await until(async () => {
      sent += (await Promise.all(Array.from({ length: 2 * STRANGERS_PER_SECOND }, () => gateway.send(flood))))
        .length;
      return (await gateway.log()).length < sent;
    });
    await gateway.node().close();
    expect((await gateway.log()).reduce((sum, { count = 1 }) => sum + count, 0)).toBe(sent);
  });
});

describe('where a request goes', () => {
  it('lets no path or Host leave the upstream or the granted path', async () => {
    const elsewhere = await new MockApi().listen();
    onTestFinished(() => elsewhere.close());
    const { host } = new URL(elsewhere.url);
    const gateway = await rig.gateway({ url: `${api.url}/base/`, allow: ['* /**'] });
    const grant = (await rig.grant(['* /v1/charges/**'])).last.token;
    const paths = [
      '/v1/charges/../admin',
      '/v1/charges/%2e%2e/admin',
      '/v1/charges/..%2Fadmin',
      '/v1/charges/..\\admin',
      '/v1/charges/..;/admin',
    ];
    for (const path of [
      ...paths,
      `//${host}/v1/charges`,
      `/${elsewhere.url}/v1/charges`,
      `@${host}/v1/charges`,
    ])
      expect((await gateway.call({ path, grant })).code, path).toMatch(/PATH_AMBIGUOUS|UPSTREAM_UNKNOWN/);
    const signed = await gateway.sign({ grant });
    expect((await gateway.send({ ...signed, target: elsewhere.url + signed.target })).code).toBe(
      'PATH_AMBIGUOUS',
    );
    expect(api.seen).toEqual([]);

    await gateway.call({ grant, headers: { host, 'x-forwarded-host': host } });
    expect(api.seen).toMatchObject([{ url: '/base/v1/charges', headers: { host: new URL(api.url).host } }]);
    api.next(({ response }) => response.writeHead(307, { location: elsewhere.url }).end());
    expect(await gateway.call({ grant })).toMatchObject({
      status: 307,
      headers: { location: elsewhere.url },
    });
    expect(elsewhere.seen).toEqual([]);
  });

  it('finds an upstream by its name', async () => {
    const gateway = await rig.gateway({ url: api.url.replace('127.0.0.1', 'localhost') });
    expect((await gateway.call()).status).toBe(201);
  });

  it("passes on the step's signed headers, but none for one hop, for auth, or that were added on the way", async () => {
    const gateway = await rig.gateway({ credential: { header: 'X-Secret', env: 'TOKEN' } });
    const stripped = [
      'authorization',
      'proxy-authorization',
      'cookie',
      'x-api-key',
      'x-secret',
      'x_secret',
      'te',
      'keep-alive',
      'x-hop',
      'x-http-method-override',
      'x-original-url',
      'forwarded',
    ];
    const headers = {
      ...Object.fromEntries(stripped.map((name) => [name, 'mine'])),
      connection: 'x-hop',
      accept: 'text/csv',
    };
    api.next(({ response }) =>
      response
        .writeHead(200, {
          'set-cookie': 'session=1',
          connection: 'x-hop',
          'x-hop': '1',
          'freehold-error': 'FENCED',
          etag: '1',
        })
        .end(),
    );
    const answer = await gateway.call({ headers, unsigned: { 'x-account': 'another' } });
    expect(api.seen[0]!.headers).toEqual({
      host: new URL(api.url).host,
      connection: 'keep-alive',
      accept: 'text/csv',
      'accept-encoding': 'identity',
      'content-length': '14',
      'x-secret': `Bearer ${SECRET}`,
    });
    expect(
      ['etag', 'set-cookie', 'x-hop', 'freehold-error'].filter((name) => name in answer.headers),
    ).toEqual(['etag']);
  });

  it('speaks TLS on both sides with its own CAs, and takes a renewed certificate without a restart', async () => {
    const [ours, theirs, renewed] = [certificate(), certificate(), certificate()];
    const secure = await new MockApi(theirs).listen();
    onTestFinished(() => secure.close());
    const tls = { tls_cert: ours.certFile, tls_key: ours.keyFile };
    const gateway = await rig.gateway({ url: secure.url, ca: theirs.certFile }, tls, { ca: ours.cert });
    expect(gateway.url).toMatch(/^https:/);
    expect((await gateway.call()).status).toBe(201);

    const distrustful = await rig.gateway({ url: secure.url, ca: ours.certFile });
    expect((await distrustful.call()).json).toMatchObject({
      code: 'UPSTREAM_UNREACHABLE',
      detail: expect.stringContaining('SELF_SIGNED'),
    });
    expect(secure.seen).toHaveLength(1);

    copyFileSync(renewed.certFile, ours.certFile);
    copyFileSync(renewed.keyFile, ours.keyFile);
    await until(() =>
      gateway.sign().then(
        () => false,
        ({ code }) => code === 'DEPTH_ZERO_SELF_SIGNED_CERT',
      ),
    );
  });
});

describe('the credential', () => {
  const basic = (pair: string) => ({
    headers: { authorization: `Basic ${Buffer.from(pair).toString('base64')}` },
  });

  it.each([
    [
      { header: 'Authorization', prefix: 'Bearer ' },
      SECRET,
      { headers: { authorization: `Bearer ${SECRET}` } },
    ],
    [{ basic: 'shop' }, SECRET, basic(`shop:${SECRET}`)],
    [{ basic: true }, `${SECRET}:`, basic(`${SECRET}:`)],
    [{ query: 'api_key' }, SECRET, { url: `/v1/charges?a=1&api_key=${encodeURIComponent(SECRET)}` }],
  ])('goes in as %j, and is masked when the upstream quotes its request', async (placed, TOKEN, expected) => {
    const gateway = await rig.gateway({ credential: { ...placed, env: 'TOKEN' } }, {}, { env: { TOKEN } });
    api.next(({ response, url, headers }) =>
      response
        .writeHead(400, { link: url, 'x-sent': headers.authorization ?? '' })
        .end(`${url} ${headers.authorization} ${SECRET}`),
    );
    const { text, headers } = await gateway.call({ path: '/v1/charges?api_key=mine&a=1&API%5Fkey[]=mine' });
    expect(api.seen).toMatchObject([expected]);
    expect(text + JSON.stringify(headers)).not.toMatch(/sk_live|c2tfbGl2|c2hvcDpz/);
    expect(text.endsWith(STARS)).toBe(true);
  });

  it('is masked in a compressed answer and across chunks, and an answer that cannot be searched is withheld', async () => {
    const gateway = await rig.gateway();
    const encoded = (encoding: string, body: Buffer) =>
      api.next(({ response }) => response.writeHead(200, { 'content-encoding': encoding }).end(body));
    encoded('gzip', gzipSync(`a ${SECRET}`));
    encoded('br', brotliCompressSync(`a ${SECRET}`));
    encoded('rot13', Buffer.from(SECRET));
    expect((await gateway.call()).text).toBe(`a ${STARS}`);
    expect((await gateway.call()).text).toBe(`a ${STARS}`);
    expect((await gateway.call({ method: 'GET' })).code).toBe('UPSTREAM_FAILED');

    const [held, { method, target, headers, body }] = [api.hold(), await gateway.sign()];
    const answered = once(gateway.open(method, target, headers).end(body), 'response');
    const { response } = await held;
    response.write(`first ${SECRET.slice(0, 5)}`);
    const [stream] = await answered;
    await once(stream, 'readable');
    expect(String(stream.read())).toBe('first ');
    response.end(SECRET.slice(5));
    expect((await read(stream)).text).toBe(STARS);
  });

  it('is rotated by writing its file, and a file that is empty for a moment changes nothing', async () => {
    const file = join(scratch({ token: 'first-secret\n' }), 'token');
    const gateway = await rig.gateway({ credential: { header: 'Authorization', file } });
    const sent = async () => (await gateway.call(), api.seen.at(-1)!.headers.authorization);
    writeFileSync(file, '');
    expect(await sent()).toBe('first-secret');
    writeFileSync(file, 'second-secret\r\n');
    await until(async () => (await sent()) === 'second-secret');
    api.next(({ response }) => response.end('first-secret is now second-secret'));
    expect((await gateway.call()).text).toBe('************ is now *************');
  });
});

describe('limits', () => {
  it('carries large bodies whole, and shows the upstream nothing of one that was altered or is too large', async () => {
    const gateway = await rig.gateway({ max_request_mb: 3 });
    const body = randomBytes(2_500_000);
    api.next((seen) => seen.response.end(seen.body));
    expect((await gateway.call({ body })).bytes.equals(body)).toBe(true);

    const signed = await gateway.sign({ body });
    expect(
      (await gateway.send({ ...signed, body: Buffer.concat([body.subarray(1), Buffer.of(0)]) })).code,
    ).toBe('REQUEST_UNSIGNED');
    const large = await gateway.sign({
      body: Buffer.concat([body, body]),
      unsigned: { connection: 'keep-alive' },
    });
    expect((await gateway.send(large)).status).toBe(413);
    const chunked = await gateway.sign({
      body: large.body,
      unsigned: { 'transfer-encoding': 'chunked', connection: 'keep-alive' },
    });
    delete (chunked.headers as any)['content-length'];
    expect((await gateway.send(chunked)).status).toBe(413);
    expect(api.seen).toHaveLength(1);
    expect(readdirSync(gateway.node().data.path).filter((name) => name.includes('body'))).toEqual([]);
  });

  it('cuts off an answer that is too long or too late', async () => {
    const gateway = await rig.gateway({ max_response_mb: 1, idempotency: 'header' });
    const long = Buffer.alloc(2_000_000);
    api.next(({ response }) => response.end(long));
    expect((await gateway.call()).json).toMatchObject({
      code: 'UPSTREAM_FAILED',
      detail: 'billing answered with over 1 MB.',
    });
    api.next(({ response }) => response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(long)));
    await expect(gateway.call()).rejects.toThrow('aborted');

    const hasty = await rig.gateway({ timeout_seconds: 0.5, idempotency: 'header' });
    void api.hold();
    expect((await hasty.call()).json).toMatchObject({
      code: 'UPSTREAM_FAILED',
      detail: 'billing did not answer within 0.5 s.',
    });
    expect(await hasty.reasons()).toEqual(['forwarded GRANTED', 'failed UPSTREAM_FAILED']);
  });

  it.each([{ rate_per_second: 0.001 }, { rate_per_circle: 0.001 }])(
    'answers 429 beyond %j',
    async (limit) => {
      // The rig's own probe is outside these rules, and so takes nothing from the rate.
      const gateway = await rig.gateway({ ...limit, allow: ['POST /v1/charges'] });
      await until(async () => (await gateway.call()).code !== 'NO_QUORUM');
      expect(await gateway.call()).toMatchObject({
        status: 429,
        code: 'RATE_LIMITED',
        headers: { 'retry-after': '1' },
      });
    },
  );

  it('answers 429 beyond its concurrency, and lets a call under way end before it stops', async () => {
    const gateway = await rig.gateway({ concurrency: 1 });
    const [held, first] = [api.hold(), gateway.call()];
    const { response } = await held;
    expect((await gateway.call()).code).toBe('RATE_LIMITED');
    const closed = gateway.node().close();
    expect((await gateway.call()).code).toBe('SHUTTING_DOWN');
    response.end('made');
    expect((await first).text).toBe('made');
    await closed;
  });
});
