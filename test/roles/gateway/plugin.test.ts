import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import Fastify from 'fastify';
import { expect, it, onTestFinished } from 'vitest';
import { didOf } from '../../../core/keys/did.ts';
import { REVOCATION } from '../../../core/keys/grant.ts';
import { REVOCATIONS_PATH } from '../../../core/node/gateway-http.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { capabilities } from '../../../sdk/gateway-plugin.ts';
import { coded } from '../../core/protocol/coded.ts';
import { scratch } from '../../support/scratch.ts';
import { OWNER, sharedRig } from './rig.ts';

const rig = sharedRig('w1');
const optionsNow = () => ({
  name: 'billing',
  owners: [didOf(OWNER.publicKey)],
  revocations: join(scratch({ list: '' }), 'list'),
});

async function service() {
  const handled: any[] = [];
  const app = Fastify();
  onTestFinished(() => app.close());
  app.get('/health', () => 'open to all');
  await app.register(async (scope) => {
    await scope.register(capabilities, optionsNow());
    scope.get('/v1/probe', () => '');
    scope.all('/v1/charges', ({ capability, body }) => ({ count: handled.push({ capability, body }) }));
  });
  const door = await rig.engage(await app.listen({ host: '127.0.0.1', port: 0 }), { prefix: '' });
  await door.linked();
  return { ...door, handled };
}

const headers = { 'content-type': 'application/json' };

it('tells a route who is calling, gives it the body, and leaves routes outside its scope alone', async () => {
  const { call, handled, chain, url } = await service();
  const large = { scan: randomBytes(300_000).toString('hex') };
  expect(await call({ headers, key: 'k', unsigned: { 'x-added': '1' } })).toMatchObject({
    status: 200,
    headers: { 'freehold-outcome': 'accepted' },
  });
  await call({ headers, body: JSON.stringify(large) });
  await call({ method: 'GET' });
  const { id, self: executor } = rig.seat.circle;
  expect(handled[0].capability).toEqual({
    circle: toHex(id),
    runId: rig.run.id,
    epoch: 0,
    executor,
    key: 'k',
    grant: chain.last.id,
    headers,
  });
  expect(handled.map(({ body }) => body)).toEqual([{ cents: 1200 }, large, undefined]);
  expect(await (await fetch(`${url}/health`)).text()).toBe('open to all');
});

it('makes the checks of a gateway before the route runs', async () => {
  const { call, sign, send, handled, url } = await service();
  const [narrow, revoked] = [await rig.grant(['GET /**']), await rig.grant()];
  const signature = toHex(REVOCATION.sign(revoked.last.id, OWNER));
  const body = JSON.stringify({
    format: 1,
    token: revoked.last.token,
    by: didOf(OWNER.publicKey),
    signature,
  });
  expect(await (await fetch(url + REVOCATIONS_PATH, { method: 'POST', body })).json()).toEqual({
    revoked: revoked.last.id,
  });
  const captured = await sign({ headers });
  await send(captured);

  expect((await fetch(`${url}/v1/charges`)).status).toBe(401);
  expect((await send(captured)).code).toBe('SIGNATURE_STALE');
  expect((await send({ ...(await sign({ headers })), body: '{"cents":9999}' })).code).toBe(
    'REQUEST_UNSIGNED',
  );
  expect((await call({ headers, grant: narrow.last.token })).code).toBe('NOT_GRANTED');
  expect((await call({ headers, grant: revoked.last.token })).code).toBe('GRANT_REVOKED');
  expect((await call({ headers, runId: 'wrun_unknown' })).status).toBe(503);
  await rig.run.seal();
  expect((await call({ headers })).json).toMatchObject({ status: 403, code: 'FENCED' });
  expect(handled).toHaveLength(1);
});

it.each([{ owners: [] }, { owners: ['did:web:example.com'] }, { revocations: 'no such file' }])(
  'refuses the options %j',
  async (given) => {
    await expect(
      Fastify()
        .register(capabilities, { ...optionsNow(), ...given })
        .ready(),
    ).rejects.toEqual(coded('CONFIG_INVALID'));
  },
);
