// An owner's gateway and a customer's circle, set up by the commands of docs/gateway.md, and then made to fail.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, it } from 'vitest';
import { SlowLink } from '../../../cli/demo/slow-link.ts';
import { inEpoch, type Member, sharedCircle, statusAt } from '../../support/circle.ts';
import { MockApi } from '../../support/mock-api.ts';
import { serve, type Served } from '../../support/served.ts';
import { until } from '../../support/terminal.ts';
import { upstream } from '../../support/upstream.ts';

const SECRET = 'sk_live_0123456789abcdef';
const circle = sharedCircle('gateway');
const { shell } = circle;
const api = new MockApi();
let gateway: Served;
let link: SlowLink;
let grant: { grant: string; id: string };

const json = async (...args: string[]) => (await shell.run([...args, '--json'])).json;
const launch = async (port = '0') =>
  (gateway = await serve(
    shell,
    ['gateway', '--data', 'gateway-data', '--config', 'owner/gateway.toml', '--port', port],
    {
      env: { BILLING_TOKEN: SECRET, FREEHOLD_LOG_LEVEL: 'trace' },
    },
  ));
async function replaceGateway() {
  await gateway.process.kill();
  rmSync(gateway.data, { recursive: true });
  await launch(new URL(gateway.url).port);
}
const chargesFor = (name: string) => api.seen.filter(({ url }) => url === `/v1/charges/${name}`).length;

beforeAll(async () => {
  const [{ did: owner }] = await Promise.all([json('gateway', 'owner', '--data', 'owner/key'), api.listen()]);
  shell.write({
    'owner/revoked.jsonl': '',
    'owner/gateway.toml': `
      [gateway]
      owners = ["${owner}"]
      revocations = "revoked.jsonl"
      [gateway.upstreams.billing]
      url = "${api.url}"
      credential = { header = "Authorization", prefix = "Bearer ", env = "BILLING_TOKEN" }
      allow = ["POST /v1/**"]
      timeout_seconds = 300`,
  });
  link = new SlowLink((await launch()).url);
  const founder = circle.at({ name: 'founder' });
  const to = ['--to', (await statusAt(founder)).did, '--gateway', await link.listen()];
  grant = await json(
    'grant',
    'billing',
    ...to,
    '--allow',
    'POST /v1/charges/*',
    '--allow',
    'POST /v1/search',
    '--data',
    'owner/key',
  );
  expect((await circle.ask(founder, 'gateway', 'use', grant.grant)).json.gateways).toMatchObject([
    { problem: null },
  ]);
});
beforeEach(() => api.reset());
afterAll(() => Promise.all([api.close(), link.close()]));

/** Starts three runs, and leaves them before the call, with the API at work on it, and after its answer. */
async function threeRuns(leader: Member, during = 'during') {
  const marks = await upstream('before-before', 'after-after');
  const after = await leader.start('pay', marks.url, 'after');
  await marks.reached('after-after');
  const held = api.hold();
  const runs = {
    after,
    during: await leader.start('pay', marks.url, during),
    before: await leader.start('pay', marks.url, 'before'),
  };
  await marks.reached('before-before');
  const resultsAt = async (at: Member) =>
    Object.fromEntries(
      await Promise.all(
        Object.entries(runs).map(async ([name, runId]) => [name, (await at.result(runId)).result]),
      ),
    );
  return { marks, runs, atWork: (await held).response, resultsAt };
}
const decisions = async (runId: string) =>
  (await json('gateway', 'log', '--data', gateway.data, '--run', runId)).records.map(
    ({ epoch, reason }: any) => `${epoch} ${reason}`,
  );

it('charges exactly once when the executor is killed before, during and after the call', async () => {
  const [leader, standby] = await circle.executors({}, {});
  const { runs, atWork, resultsAt } = await threeRuns(leader);
  await circle.destroy(leader);
  await until(async () =>
    (await (await fetch(`${gateway.url}/metrics`)).text()).includes('EFFECT_IN_FLIGHT'),
  );
  atWork.end('made at last');
  expect(await resultsAt(standby)).toEqual({ after: 'answer 1', during: 'made at last', before: 'answer 3' });
  expect(['before', 'during', 'after'].map(chargesFor)).toEqual([1, 1, 1]);
  expect(await decisions(runs.after)).toEqual(['0 GRANTED', '1 ANSWER_STORED']);
  expect(api.seen.map(({ headers }) => headers.authorization)).toEqual(Array(3).fill(`Bearer ${SECRET}`));
});

it('refuses an executor that was frozen until after its eviction, and charges exactly once', async () => {
  const [leader, standby] = await circle.executors({}, {});
  const { marks, runs, atWork, resultsAt } = await threeRuns(leader);
  // The successor is held before this run's call, so that the deposed executor's is the first to arrive.
  const sent = link.hold(/^POST \S+\/late/);
  const late = await leader.start('pay', marks.url, 'late');
  const deliver = await sent;
  marks.holdThenAnswer('before-late', '');
  const thaw = circle.freeze(leader);
  await Promise.all([
    marks.reached('before-late', 2),
    ...Object.values(runs).map((runId) => inEpoch(1, runId, standby)),
  ]);
  thaw();
  marks.release('before-before');
  atWork.end('made at last');
  expect(await deliver()).toMatch(/^HTTP\/1.1 403.*FENCED/s);
  expect(chargesFor('late')).toBe(0);

  marks.release('before-late');
  expect(await resultsAt(standby)).toMatchObject({ after: 'answer 1', during: 'made at last' });
  expect((await standby.result(late)).result).toBe('answer 4');
  expect(['before', 'during', 'after', 'late'].map(chargesFor)).toEqual([1, 1, 1, 1]);
  expect(await decisions(late)).toEqual(['0 FENCED', '1 GRANTED']);

  const indexer = await circle.launch(await circle.enrol('indexer'));
  await expect
    .poll(async () => (await indexer.call(`/api/decisions?run=${late}`)).data)
    .toMatchObject([
      { reason: 'GRANTED', executor: standby.name },
      { reason: 'FENCED', executor: leader.name },
    ]);
  await circle.kill(indexer);
});

it('signs nothing for a run at `local` until a successor could know of its step', async () => {
  const [leader] = await circle.executors({}, {});
  const marks = await upstream('before-local');
  const { runId } = await leader.call('/v1/runs', {
    workflow: 'payOnCue',
    args: [marks.url, 'local'],
    ack: 'local',
  });
  await marks.reached('before-local');
  const thaws = circle.witnesses.map((witness) => circle.freeze(witness));
  let isSent = false;
  const sent = link.hold(/^POST \S+\/local/).finally(() => (isSent = true));
  marks.release('before-local');
  // At this level the next step begins without the witnesses. Its call has had its chance once a link times out.
  await marks.reached('before-local', 2);
  await until(async () =>
    /^freehold_peers_connected [0-2]$/m.test(await (await leader.fetch('/metrics')).text()),
  );
  expect(isSent).toBe(false);
  for (const thaw of thaws) thaw();
  await (
    await sent
  )();
  expect((await leader.result(runId)).status).toBe('completed');
  expect(chargesFor('local')).toBe(1);
});

it('keeps the credential out of its log, metrics, answers and disk, at the most verbose', async () => {
  const [leader] = await circle.executors({}, {});
  const quote = ({ response, headers }: any) =>
    response.writeHead(400, { 'x-answer': headers.authorization }).end(headers.authorization);
  api.next(quote, ({ response, headers }) =>
    response.socket!.end(`HTTP/1.1 ${headers.authorization}\r\n\r\n`),
  );
  const results = [];
  while (results.length < 2)
    results.push(
      (await leader.result(await leader.start('request', 'billing', '/v1/search', { method: 'POST' })))
        .result,
    );
  expect(results).toEqual([
    [400, ...Array(2).fill(`Bearer ${'*'.repeat(SECRET.length)}`)],
    'OUTCOME_UNKNOWN',
  ]);
  const files = readdirSync(gateway.data, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  const shown = [
    gateway.process.stdout + gateway.process.stderr + leader.process.stderr,
    await (await fetch(`${gateway.url}/metrics`)).text(),
    ...files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'latin1')),
  ];
  expect(gateway.process.stderr).toContain('A request was decided');
  expect(shown.filter((text) => text.includes(SECRET))).toEqual([]);
});

it('charges at most once when the gateway is replaced by an empty one, and tells a reconciler of the doubt', async () => {
  const [leader] = await circle.executors({}, {});
  const { marks, resultsAt, runs } = await threeRuns(leader, 'reconciled');
  api.next(({ response }) => response.end('found by the reconciler'));
  await replaceGateway();
  await leader.result(runs.during);
  for (const mark of ['before-before', 'after-after']) marks.release(mark);
  expect(await resultsAt(leader)).toEqual({
    after: 'answer 1',
    during: 'found by the reconciler',
    before: 'answer 4',
  });
  expect(['before', 'reconciled', 'after'].map(chargesFor)).toEqual([1, 1, 1]);
});

it('charges at most once when the gateway and the executor are lost together', async () => {
  const [leader, standby] = await circle.executors({}, {});
  const { resultsAt } = await threeRuns(leader);
  await Promise.all([circle.destroy(leader), replaceGateway()]);
  expect(await resultsAt(standby)).toEqual({
    after: 'OUTCOME_UNKNOWN',
    during: 'OUTCOME_UNKNOWN',
    before: 'answer 3',
  });
  expect(['before', 'during', 'after'].map(chargesFor)).toEqual([1, 1, 1]);
});

it('refuses a revoked grant, also once it has been replaced by an empty one', async () => {
  const [leader] = await circle.executors({});
  const tried = async () =>
    (await leader.result(await leader.start('request', 'billing', '/v1/search', { method: 'POST' }))).result;
  expect(await json('revoke', grant.id, '--data', 'owner/key')).toMatchObject({
    id: grant.id,
    revoked: true,
  });
  expect(await tried()).toBe('GRANT_REVOKED');
  await replaceGateway();
  expect(await tried()).toBe('GRANT_REVOKED');
  expect(api.seen).toEqual([]);
  expect(circle.errors()).toEqual([]);
});
