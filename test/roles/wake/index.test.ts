import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { type Listing, NEWS, type Stretch } from '../../../core/coordination/wake/calls.ts';
import { dayOf } from '../../../core/protocol/timer.ts';
import { NO_WAKES } from '../../../core/protocol/wake-receipt.ts';
import { filled } from '../../core/protocol/samples.ts';
import { DAY_MS } from '../../support/machine-conditions.ts';
import { scratch } from '../../support/scratch.ts';
import { until } from '../../support/terminal.ts';
import { platform, wakeService } from '../../support/wake.ts';
import { paperCustomer } from './paper-customer.ts';

const many = (count: number, atMs: number) => Array.from({ length: count }, () => atMs);

it('rings what is overdue at its start, nothing early, and holds nothing that is far off', async () => {
  const [service, customer] = await Promise.all([wakeService(), paperCustomer()]);
  const nowMs = Date.now();
  customer.set(nowMs - 30 * DAY_MS, nowMs + 400, nowMs + 401, nowMs + 90 * DAY_MS);
  await customer.hire(service.url);
  await until(() => customer.timers.length === 1);
  expect(customer.rings.map(({ dueAtMs }) => dueAtMs - nowMs)).toEqual([-30 * DAY_MS, 400, 401]);
  for (const { dueAtMs, atMs } of customer.rings) expect(atMs).toBeGreaterThanOrEqual(dueAtMs);
  await expect.poll(() => service.metric('held_timers')).toBe(0);
  expect(await service.metric('next_due_timestamp_seconds')).toBe((nowMs + 90 * DAY_MS) / 1000);
});

it('rings a timer that falls due while a later one is being armed', async () => {
  const [service, customer] = await Promise.all([wakeService(), paperCustomer()]);
  await customer.hire(service.url);
  // These are in no listing, so only the news can bring them.
  const timers = [9000, 0, 20, 10, 1, -5].map((inMs, index) => ({
    dueAtMs: Date.now() + inMs,
    handle: filled(index).subarray(16),
  }));
  for (const timer of timers)
    await customer.vendors.ask(customer.peer, NEWS, { timers: [timer], laterAtMs: null });
  await until(() => customer.rings.length >= 5);
  expect(new Set(customer.rings.slice(0, 5).map(({ handle }) => handle[0]))).toEqual(
    new Set([1, 2, 3, 4, 5]),
  );
});

it("rings again when it is time by the executor's clock", async () => {
  const [service, customer] = await Promise.all([wakeService(), paperCustomer()]);
  const { answer } = customer;
  customer.answer = (timer) => (customer.rings.length === 1 ? { type: 'early', byMs: 200 } : answer(timer));
  customer.set(Date.now());
  await customer.hire(service.url);
  const [first, second] = await until(() => customer.timers.length === 0 && customer.rings);
  expect(second!.atMs - first!.atMs).toBeGreaterThanOrEqual(200);
});

it('holds a customer with a huge horizon to its quota, tells it so, and serves the others', async () => {
  const [service, greedy, modest] = await Promise.all([
    wakeService({ wakes_per_second: 20 }),
    paperCustomer(),
    paperCustomer(),
  ]);
  greedy.set(...many(5000, Date.now()));
  modest.set(Date.now() + 300);
  const beganAtMs = Date.now();
  await greedy.hire(service.url);
  await modest.hire(service.url);
  await until(() => modest.timers.length === 0);
  await expect.poll(greedy.standing).toContain('quota of 20 a second');
  expect(greedy.rings.length).toBeLessThanOrEqual(20 * (1 + (Date.now() - beganAtMs) / 1000));
  expect(await service.metric('held_timers')).toBeLessThan(1500);
  expect(await service.metric('backlog')).toBeGreaterThan(0);
  expect(await modest.standing()).toBeNull();
});

it('says what is wrong with each malformed horizon, rings none of it, and serves the others', async () => {
  const [service, hostile, honest] = await Promise.all([wakeService(), paperCustomer(), paperCustomer()]);
  const timerAt = (dueAtMs: number) => ({
    dueAtMs,
    handle: filled(1).subarray(16),
    executor: hostile.circle.keyPair.publicKey,
  });
  const faults: [string, (stretch: Stretch) => Partial<Listing>][] = [
    ['out of order', ({ untilMs }) => ({ timers: [timerAt(untilMs), timerAt(untilMs - 1)] })],
    ['outside the stretch', () => ({ timers: [timerAt(Number.MAX_SAFE_INTEGER)] })],
    ['no executor', ({ untilMs }) => ({ timers: [{ ...timerAt(untilMs), executor: filled(3) }] })],
    ['cannot be read', () => ({ fault: 'The shard cannot be read.', laterAtMs: Number.MAX_SAFE_INTEGER })],
  ];
  for (const [reason, lie] of faults) {
    hostile.list = (stretch) => ({ timers: [], laterAtMs: null, pending: 1, fault: null, ...lie(stretch) });
    await hostile.hire(service.url);
    await expect.poll(hostile.standing).toContain(reason);
  }
  honest.set(Date.now());
  await honest.hire(service.url);
  await until(() => honest.timers.length === 0);
  expect(hostile.rings).toEqual([]);
  const { customers } = await service.call('/v1/customers');
  expect(Object.fromEntries(customers.map(({ circle, problem }: any) => [circle, problem !== null]))).toEqual(
    {
      [hostile.id]: true,
      [honest.id]: false,
    },
  );
  expect(await hostile.hire(service.url, { terms: Uint8Array.of(2) })).toContain('format 2');
});

it('bills nothing on a forged receipt', async () => {
  const [service, customer] = await Promise.all([wakeService(), paperCustomer()]);
  const { id: circle, keyPair } = customer.circle;
  const counted = {
    day: dayOf(Date.now()),
    service: { name: 'acme', url: service.url },
    tally: { ...NO_WAKES, delivered: 9 },
  };
  customer.receipt = {
    receipt: { ...counted, circle, executor: keyPair.publicKey, wakes: [] },
    signature: new Uint8Array(64),
  };
  customer.set(Date.now());
  await customer.hire(service.url);
  await until(() => service.metric('rings_total'));
  expect((await service.call('/v1/statement')).customers).toMatchObject([{ delivered: 0, lines: [] }]);
  expect(await customer.standing()).toContain('is void');
});

it('admits the circles in its list, and follows the list without a restart', async () => {
  const file = join(scratch({ 'customers.txt': '# nobody yet\n' }), 'customers.txt');
  const [service, customer] = await Promise.all([
    wakeService({ admission: 'listed', customers_file: file }),
    paperCustomer(),
  ]);
  expect(await customer.hire(service.url)).toContain(`${customer.id} is not one`);
  writeFileSync(file, `${customer.id} 7 # Example Ltd\n`);
  expect(await customer.hire(service.url)).toBeNull();
  expect((await service.call('/v1/customers')).customers).toMatchObject([
    { label: 'Example Ltd', wakesPerSecond: 7 },
  ]);
  writeFileSync(file, '#');
  await expect.poll(customer.standing).toContain('is not one');
  expect(await service.metric('customers')).toBe(0);
});

it('takes no more customers than it is set to', async () => {
  const [service, first, second] = await Promise.all([
    wakeService({ max_customers: 1 }),
    paperCustomer(),
    paperCustomer(),
  ]);
  expect(await first.hire(service.url)).toBeNull();
  expect(await second.hire(service.url)).toContain('no more customers');
  expect(await first.hire(service.url)).toBeNull();
});

it('shows its customers and statements only for its token', async () => {
  const service = await wakeService();
  for (const path of ['/v1/customers', '/v1/statement'])
    expect((await fetch(service.url + path)).status).toBe(401);
  for (const query of ['from=2026-02-30', 'from=2026-02-02&to=2026-02-01', 'customer=../keys'])
    expect(await service.call(`/v1/statement?${query}`)).toMatchObject({ code: 'REQUEST_INVALID' });
  expect(await service.call('/v1/statement?customer=abc')).toMatchObject({ code: 'CUSTOMER_NOT_FOUND' });
});

describe('the webhook', () => {
  const ALLOWED = { webhook_networks: ['127.0.0.1/32'] };

  /** Hires the service, and stops the only executor once the service has its timer. */
  async function fallDue(service: Awaited<ReturnType<typeof wakeService>>, webhook: string) {
    const customer = await paperCustomer();
    customer.set(Date.now() + 200);
    customer.answer = () => ({ type: 'early', byMs: 200 });
    await customer.hire(service.url, { webhook });
    const standing = await customer.standing();
    await until(() => service.metric('held_timers'));
    await customer.node.close();
    await until(() => service.metric('webhooks_total'));
    const [{ problem }] = (await service.call('/v1/customers')).customers;
    return { standing, problem };
  }

  it('is dialled at the address that passed the policy, under its own name', async () => {
    const allowed = await platform();
    const denied = await platform({ host: '127.0.0.2', port: allowed.port });
    const service = await wakeService(ALLOWED, async () => ['127.0.0.2', '127.0.0.1']);
    await fallDue(service, `http://platform.test:${allowed.port}/start?token=1`);
    expect(allowed.calls).toMatchObject([
      { path: '/start?token=1', headers: { host: `platform.test:${allowed.port}` } },
    ]);
    expect(denied.calls).toEqual([]);
  });

  it('is not dialled once its name has moved outside the policy', async () => {
    const allowed = await platform();
    const denied = await platform({ host: '127.0.0.2', port: allowed.port });
    const answers = ['127.0.0.1'];
    const service = await wakeService(ALLOWED, async () => [answers.shift() ?? '127.0.0.2']);
    const { standing, problem } = await fallDue(
      service,
      `http://platform.test:${allowed.port}/start?token=hush`,
    );
    expect(standing).toBeNull();
    expect(problem).toContain('platform.test has no address');
    expect(problem).not.toMatch(/hush|127\.0\.0\.2/);
    expect([...allowed.calls, ...denied.calls]).toEqual([]);
  });

  it('is not followed to where it redirects', async () => {
    const denied = await platform({ host: '127.0.0.2' });
    const allowed = await platform({ status: 307, headers: { location: denied.url } });
    const { problem } = await fallDue(await wakeService(ALLOWED), allowed.url);
    expect(problem).toContain('status 307');
    expect(denied.calls).toEqual([]);
  });

  it('is never called by a vendor that names no network, which says so at the hire', async () => {
    const target = await platform();
    const { standing } = await fallDue(await wakeService(), target.url);
    expect(standing).toBe('This service calls no webhooks.');
    expect(target.calls).toEqual([]);
  });
});
