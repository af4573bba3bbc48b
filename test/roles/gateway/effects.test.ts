import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { MockApi } from '../../support/mock-api.ts';
import { until } from '../../support/terminal.ts';
import { newKey, read, sharedRig } from './rig.ts';

const rig = sharedRig('w1', 'w2', 'w3');
const { api, local } = rig;

async function stop(...witnesses: string[]) {
  for (const name of witnesses) await local.stop(name);
  const { circle } = rig.seat;
  let restarted: Promise<unknown> | undefined;
  const restart = () =>
    (restarted ??= Promise.all(witnesses.map((name) => local.witness(name))).then(() =>
      until(() =>
        circle.witnesses.every(
          (each) => circle.isConnected(each) || !witnesses.includes(circle.member(each)!.name),
        ),
      ),
    ));
  onTestFinished(async () => void (await restart()));
  return restart;
}

describe.each(['none', 'header'])('with idempotency = "%s"', (idempotency) => {
  it('answers a duplicate in flight 409, a repeat from its store even after a restart, and another request 422', async () => {
    const gateway = await rig.gateway({ idempotency });
    const key = newKey();
    const [held, first] = [api.hold(), gateway.call({ key })];
    const { response, headers } = await held;
    expect(headers['idempotency-key']).toBe(idempotency === 'header' ? key : undefined);
    expect(await gateway.call({ key })).toMatchObject({ status: 409, code: 'EFFECT_IN_FLIGHT' });
    expect(await gateway.call({ key, body: 'other' })).toMatchObject({ status: 422, code: 'KEY_REUSED' });
    response.writeHead(402, { 'x-reason': 'declined' }).end('no funds');
    await first;

    await gateway.restart();
    const repeat = await gateway.call({ key, headers: { traceparent: 'another attempt' } });
    expect(repeat).toMatchObject({
      status: 402,
      text: 'no funds',
      headers: { 'x-reason': 'declined', 'freehold-outcome': 'replayed' },
    });
    for (const other of [{ body: 'other' }, { path: '/v1/refunds' }, { method: 'PUT' }])
      expect((await gateway.call({ key, ...other })).status).toBe(422);
    expect(api.seen).toHaveLength(1);
    expect(await gateway.reasons()).toContain('replayed ANSWER_STORED');
  });

  it('frees the key, at every gateway, after a refused connection or a status that says nothing happened', async () => {
    const away = await new MockApi().listen();
    await away.close();
    const settings = { idempotency, url: away.url, no_effect: [429, 503] };
    const [one, other, key] = [await rig.gateway(settings), await rig.gateway(settings), newKey()];
    expect((await one.call({ key })).code).toBe('UPSTREAM_UNREACHABLE');
    await away.listen(Number(new URL(away.url).port));
    onTestFinished(() => away.close());
    away.next(...[429, 503].map((status) => (seen: any) => seen.response.writeHead(status).end()));
    const statuses = [];
    for (const gateway of [other, one, other, other]) statuses.push((await gateway.call({ key })).status);
    expect(statuses).toEqual([429, 503, 201, 201]);
    expect(away.seen).toHaveLength(3);
  });

  it('refuses a sealed epoch as fenced, whether its key is new, in flight or stored', async () => {
    const gateway = await rig.gateway({ idempotency });
    await gateway.call({ key: 'stored' });
    const [held, first] = [api.hold(), gateway.call({ key: 'flying' })];
    const { response } = await held;
    await rig.run.seal();
    for (const call of [{ key: 'new' }, { key: 'stored' }, { key: 'flying' }, { method: 'GET' }])
      expect(await gateway.call(call)).toMatchObject({ status: 403, code: 'FENCED' });
    response.end();
    await first;
    expect(api.seen).toHaveLength(2);
  });

  it('asks the witnesses only once the body is whole', async () => {
    const gateway = await rig.gateway({ idempotency });
    const { method, target, headers } = await gateway.sign({ body: 'ab' });
    const request = gateway.open(method, target, headers);
    request.write('a');
    await until(async () =>
      (await gateway.node().metrics.metrics()).includes('in_flight{upstream="billing"} 1'),
    );
    await rig.run.seal();
    expect((await read((await once(request.end('b'), 'response'))[0])).code).toBe('FENCED');
    expect(api.seen).toEqual([]);
  });

  it('works with two witnesses of three, and with one answers 503, forwards nothing and loses no key', async () => {
    const gateway = await rig.gateway({ idempotency });
    await stop('w1');
    await until(async () => (await gateway.call()).status === 201);
    const restart = await stop('w2');
    expect(await gateway.call({ key: 'kept' })).toMatchObject({ status: 503, code: 'NO_QUORUM' });
    expect(api.seen).toHaveLength(1);
    await restart();
    await until(async () => (await gateway.call({ key: 'kept' })).code !== 'NO_QUORUM');
    expect(await gateway.call({ key: 'kept' })).toMatchObject({ status: 201, text: 'answer 2' });
  });

  it('forwards nothing for a run or an epoch that the witnesses do not know, or a run that has ended', async () => {
    const gateway = await rig.gateway({ idempotency });
    expect((await gateway.call({ runId: 'wrun_unknown' })).status).toBe(503);
    expect((await gateway.call({ epoch: 1 })).status).toBe(503);
    await rig.run.end();
    expect((await gateway.call()).code).toBe('RUN_ENDED');
    expect(api.seen).toEqual([]);
  });
});

it("refuses a standby that signs for its leader's run", async () => {
  await local.enrol('executor', 'standby');
  const { keyPair } = (await local.seat('standby')).circle;
  const gateway = await rig.gateway();
  await until(async () => (await gateway.call({ signer: keyPair })).code === 'FENCED');
  expect(api.seen).toEqual([]);
});

it('returns and replays the bytes of a header that is not ASCII', async () => {
  const gateway = await rig.gateway();
  const value = Buffer.from('attachment; filename="été €.pdf"').toString('latin1');
  api.next(({ response }) =>
    response.socket!.end(
      `HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-disposition: ${value}\r\n\r\na`,
      'latin1',
    ),
  );
  for (let count = 0; count < 2; count++)
    expect((await gateway.call({ key: 'k' })).headers['content-disposition']).toBe(value);
});

it('repeats reads, but for those that the config calls effects', async () => {
  const gateway = await rig.gateway({ effects: ['GET /v1/send'] });
  const texts = [];
  for (const path of ['/v1/balance', '/v1/balance', '/v1/send', '/v1/send'])
    texts.push((await gateway.call({ method: 'GET', path, key: 'k' })).text);
  expect(texts).toEqual(['answer 1', 'answer 2', 'answer 3', 'answer 3']);
});

it('stores a long answer for a caller that has gone without reading it', async () => {
  const gateway = await rig.gateway();
  const [long, held, { method, target, headers, body }] = [
    randomBytes(5_000_000),
    api.hold(),
    await gateway.sign({ key: 'k' }),
  ];
  const frozen = gateway
    .open(method, target, headers)
    .end(body)
    .on('response', (unread) => unread.on('error', () => undefined));
  (await held).response.end(long);
  const repeat = await until(() =>
    gateway.call({ key: 'k' }).then((answer) => answer.status !== 409 && answer),
  );
  expect(repeat.bytes.equals(long)).toBe(true);
  frozen.destroy();
});

it('asks an upstream that honours keys again after a broken connection or an error of its own', async () => {
  const gateway = await rig.gateway({ idempotency: 'header' });
  api.next(
    ({ response }) => response.destroy(),
    ({ response }) => response.writeHead(500).end(),
  );
  const statuses = [];
  while (statuses.length < 4) statuses.push((await gateway.call({ key: 'k' })).status);
  expect(statuses).toEqual([502, 500, 201, 201]);
  expect(api.seen.map(({ headers }) => headers['idempotency-key'])).toEqual(['k', 'k', 'k']);
});

describe('for an upstream that cannot tell a repeat', () => {
  it.each([
    ['breaks the connection', ({ response }: any) => response.destroy()],
    [
      'breaks off a short answer',
      ({ response }: any) =>
        response.writeHead(200, { 'content-length': 9 }).write('a', () => response.destroy()),
    ],
    ['never answers', () => undefined],
  ])('never calls again after it %s', async (_, handler) => {
    const gateway = await rig.gateway({ timeout_seconds: 1 });
    api.next(handler);
    for (let count = 0; count < 2; count++)
      expect(await gateway.call({ key: 'k' })).toMatchObject({ status: 502, code: 'OUTCOME_UNKNOWN' });
    expect(api.seen).toHaveLength(1);
  });

  it('keeps an error of the upstream as the answer', async () => {
    const gateway = await rig.gateway();
    api.next(({ response }) => response.writeHead(500).end());
    for (let count = 0; count < 2; count++) expect((await gateway.call({ key: 'k' })).status).toBe(500);
    expect(api.seen).toHaveLength(1);
  });

  it('has a doubt, and makes no call, once the answer has left the window', async () => {
    const gateway = await rig.gateway({}, { keep_responses_seconds: 1 });
    await until(async () => (await gateway.call({ key: 'k' })).code === 'OUTCOME_UNKNOWN');
    expect(api.seen).toHaveLength(1);
  });

  it('fires each key once at most when two gateways race for it', async () => {
    const gateways = [await rig.gateway(), await rig.gateway()];
    const keys = Array.from({ length: 25 }, newKey);
    const signed = await Promise.all(
      keys.flatMap((key) => gateways.map((each) => each.sign({ key, body: key }))),
    );
    const answers = await Promise.all(signed.map((request, index) => gateways[index % 2]!.send(request)));
    const fired = api.seen.map(({ body }) => String(body));
    expect(new Set(fired).size).toBe(fired.length);
    expect(answers.filter(({ status }) => status === 201)).toHaveLength(fired.length);
    expect(fired.length).toBeGreaterThan(keys.length / 2);
  });

  it('stands by a doubt that it has reported, even if the first call then turns out to have done nothing', async () => {
    const [one, other] = [await rig.gateway(), await rig.gateway()];
    const [held, first] = [api.hold(), one.call({ key: 'k' })];
    const { response } = await held;
    expect((await other.call({ key: 'k' })).code).toBe('OUTCOME_UNKNOWN');
    response.writeHead(429).end();
    await first;
    expect((await one.call({ key: 'k' })).code).toBe('OUTCOME_UNKNOWN');
    expect(api.seen).toHaveLength(1);
  });

  it('has an empty gateway learn of the claim from witnesses that have all restarted', async () => {
    const gateway = await rig.gateway();
    await gateway.call({ key: 'k' });
    await (
      await stop('w1', 'w2', 'w3')
    )();
    await gateway.restart({ isEmpty: true });
    expect((await gateway.call({ key: 'k' })).code).toBe('OUTCOME_UNKNOWN');
    expect(api.seen).toHaveLength(1);
  });
});
