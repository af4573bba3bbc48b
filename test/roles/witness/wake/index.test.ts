// Two executors and a witness, and a service that does not keep to the rules: the test makes its calls.
import { afterAll, beforeAll, expect, it } from 'vitest';
import type { Customer } from '../../../../core/coordination/vendors/customer.ts';
import { Customers } from '../../../../core/coordination/vendors/customers.ts';
import { AHEAD, CHALLENGE, OVERDUE, RING } from '../../../../core/coordination/wake/calls.ts';
import { randomBytes } from '../../../../core/keys/cipher.ts';
import { createServer, listen } from '../../../../core/node/http.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import type { Timer } from '../../../../core/protocol/timer.ts';
import { start } from '../../../../roles/executor/index.ts';
import { createWorld } from '../../../../sdk/world/index.ts';
import { HandRun } from '../../../support/hand-run.ts';
import { LocalCircle, quietConfig } from '../../../support/local-circle.ts';
import { DAY_MS } from '../../../support/machine-conditions.ts';
import { until } from '../../../support/terminal.ts';
import { hostSleepers, sleepFor } from '../../../support/wake.ts';

const local = new LocalCircle();
let leader: Awaited<ReturnType<typeof executorAt>>;
let customer: Customer;
let woken: string[];

async function executorAt(name: string) {
  const node = await local.node(name);
  const executor = await start(node, quietConfig({ executor: { timers: false, drain_seconds: 0 } }), {
    embedded: true,
  });
  const world = createWorld({ data: node.data.path });
  node.onClose(() => world.close!());
  async function api(path: string, body?: object): Promise<any> {
    const headers = { authorization: `Bearer ${node.apiToken}` };
    return (
      await fetch(executor.url + path, { method: body ? 'POST' : 'GET', headers, body: JSON.stringify(body) })
    ).json();
  }
  return { executor, world, api };
}

beforeAll(async () => {
  await local.found();
  await Promise.all([local.enrol('witness', 'w1'), local.enrol('executor', 'standby')]);
  [leader] = await Promise.all([executorAt('founder'), local.witness('w1'), executorAt('standby')]);
  woken = await hostSleepers(leader);

  const node = await local.node('vendor');
  const customers = new Customers({
    ...node,
    keyPair: keyPairFromSeed(randomBytes(32)),
    role: 'wake',
    admit: () => undefined,
  });
  const server = createServer(node);
  await customers.listenOn(server);
  node.onClose(() => server.close());
  node.onClose(() => customers.close());
  await leader.api('/v1/wakes', { name: 'rogue', url: await listen(server, node, '127.0.0.1', 0) });
  customer = await until(() => customers.all.find(({ linked }) => linked.size === 3));
});
afterAll(() => local.close());

const witness = () => customer.linkedIn('witness')[0]!;
const ALL = { after: null, untilMs: Number.MAX_SAFE_INTEGER, limit: 10 };
const listed = async (call: typeof AHEAD) => (await customer.ask(witness(), call, ALL)).timers;
const challenge = async (timer: Timer) => (await customer.ask(witness(), CHALLENGE, [timer]))[0];
const epochOf = async ({ id }: HandRun) => (await leader.api(`/v1/runs/${id}`)).epoch;
/** No faster than a member allows. */
const patiently = { interval: 100 };

it('knows a timer as soon as its entry is acknowledged, and gives no hearing or receipt before it is due', async () => {
  const run = await HandRun.running(leader);
  await sleepFor(run, DAY_MS);
  const [timer] = await listed(OVERDUE);
  await expect.poll(() => listed(AHEAD), patiently).toEqual([timer]);
  expect(await challenge(timer!)).toBe('early');
  expect(await challenge({ ...timer!, dueAtMs: 1 })).toBe('unknown');
  const executor = Buffer.from(timer!.executor).toString('hex');
  expect(await customer.ask(executor, RING, [timer!, { ...timer!, dueAtMs: 1 }])).toMatchObject({
    outcomes: [{ type: 'early' }, { type: 'unknown' }],
    receipt: null,
  });

  await run.cancel();
  expect(await listed(OVERDUE)).toEqual([]);
  await expect.poll(() => listed(AHEAD), patiently).toEqual([]);
});

it('wakes the run of a healthy executor that is challenged instead of rung, and counts the miss', async () => {
  const run = await HandRun.running(leader);
  await sleepFor(run, 500);
  const [timer] = await listed(OVERDUE);
  await expect.poll(() => challenge(timer!), patiently).toBe('unknown');
  expect(woken).toEqual([run.id]);
  expect(await epochOf(run)).toBe(0);
  await expect
    .poll(async () => (await leader.api('/v1/wakes')).services, patiently)
    .toMatchObject([{ delivered: 0, missed: 1 }]);
});

it('countersigns a wake once however often it is rung, and leaves a run that no executor has the app for', async () => {
  const run = await HandRun.running(leader, { deploymentId: 'absent' });
  await sleepFor(run, 0);
  const [timer] = await until(async () => (await listed(OVERDUE)).length > 0 && listed(OVERDUE));
  await expect.poll(() => listed(AHEAD), patiently).toEqual([timer]);
  const { outcomes, receipt } = await customer.ask(Buffer.from(timer!.executor).toString('hex'), RING, [
    timer!,
    timer!,
  ]);
  expect(outcomes).toEqual([{ type: 'countersigned' }, { type: 'repeated' }]);
  expect(receipt!.receipt).toMatchObject({ wakes: [{ dueAtMs: timer!.dueAtMs }], tally: { delivered: 1 } });

  await expect.poll(() => challenge(timer!), patiently).toBe('upheld');
  // The next hearing comes a cooldown later, by when a standby that could have taken the run would have.
  await expect.poll(() => challenge(timer!), patiently).toBe('hearing');
  expect(await epochOf(run)).toBe(0);
  await run.cancel();
});

it('serves a horizon after a restart with no executor running, and refuses a flood of questions', async () => {
  await sleepFor(await HandRun.running(leader), DAY_MS);
  await local.stop('standby');
  await local.stop('founder');
  await local.stop('w1');
  await until(() => customer.linked.size === 0);
  await local.witness('w1');
  await until(() => customer.linked.size === 1);
  expect(await listed(AHEAD)).toHaveLength(1);

  const flood = await Promise.allSettled(
    Array.from({ length: 128 }, () => customer.ask(witness(), AHEAD, { ...ALL, limit: 1e9 })),
  );
  expect(flood.filter(({ status }) => status === 'fulfilled').length).toBeLessThan(64);
  expect(flood.at(-1)).toMatchObject({ reason: { code: 'EXECUTOR_BUSY' } });
});
