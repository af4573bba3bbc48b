// A lone executor and real wake services. The test is the app: it ends each sleep that is due when it gets a replay.
import { expect, it, vi } from 'vitest';
import { Horizons } from '../../../../core/journal/horizon/horizons.ts';
import { Tables } from '../../../../core/journal/tables.ts';
import { type Rig, startRig } from '../../../support/executor-rig.ts';
import { bytes, event, HandRun } from '../../../support/hand-run.ts';
import { DAY_MS } from '../../../support/machine-conditions.ts';
import { until } from '../../../support/terminal.ts';
import { hostSleepers, sleepFor, wakeService } from '../../../support/wake.ts';

async function api(rig: Rig, path: string, method = 'GET', body?: object): Promise<any> {
  const headers = { authorization: `Bearer ${rig.node.apiToken}` };
  return (await fetch(rig.executor.url + path, { method, headers, body: JSON.stringify(body) })).json();
}
const hire = (rig: Rig, name: string, { url }: { url: string }, more = {}) =>
  api(rig, '/v1/wakes', 'POST', { name, url, ...more });
const figures = async (rig: Rig) =>
  Object.fromEntries((await api(rig, '/v1/wakes')).services.map((each: any) => [each.name, each]));

/** A renewal has the service read the horizon again at once. */
async function expectPending(rig: Rig, service: Awaited<ReturnType<typeof wakeService>>, count: number) {
  await expect
    .poll(async () => (await hire(rig, 'acme', service), service.metric('pending_timers')), { interval: 150 })
    .toBe(count);
}

it('writes nothing for a timer until a service is hired, and nothing is left after it is fired', async () => {
  const rows = new Set<string>();
  const { table } = Tables.prototype;
  const spy = vi.spyOn(Tables.prototype, 'table').mockImplementation(function (this: Tables, name, codec) {
    const real = table.call(this, name, codec);
    if (!/^(horizons|timetable|tallies)/.test(name)) return real;
    return {
      ...real,
      put: (key, value) => (rows.add(`${name} ${key}`), real.put(key, value)),
      delete: (key) => (rows.delete(`${name} ${key}`), real.delete(key)),
    };
  });
  const [rig, service] = await Promise.all([startRig().finally(() => spy.mockRestore()), wakeService()]);
  await hostSleepers(rig);
  const run = await HandRun.running(rig);
  await sleepFor(run, DAY_MS, 'wait_1');
  await sleepFor(run, 40 * DAY_MS, 'wait_2');
  await run.startStep('step_1');
  await run.write(
    event('step_retrying', 'step_1', { error: bytes('error'), retryAfter: new Date(Date.now() + DAY_MS) }),
  );
  expect([...rows]).toEqual([]);

  await expectPending(rig, service, 3);
  await run.write(event('wait_completed', 'wait_1'));
  await expectPending(rig, service, 2);
  await api(rig, '/v1/wakes/acme', 'DELETE');
  await expect.poll(() => [...rows]).toEqual(['timetable/regime current']);
  await expectPending(rig, service, 2);
  await run.cancel();
  await expectPending(rig, service, 0);
  expect(await figures(rig)).toMatchObject({ acme: { delivered: 0, missed: 0 } });
});

it('repairs its horizon from the journals after a crash', async () => {
  const [rig, service] = await Promise.all([startRig(), wakeService()]);
  const [cancelled, late] = await Promise.all([HandRun.running(rig), HandRun.running(rig)]);
  await sleepFor(cancelled, DAY_MS);
  await expectPending(rig, service, 1);
  // The process ends with the journals written and the horizon not.
  const crash = vi.spyOn(Horizons.prototype, 'write').mockRejectedValue(new Error('The power is cut.'));
  await cancelled.cancel();
  await sleepFor(late, 2 * DAY_MS, 'wait_1');
  await sleepFor(late, 3 * DAY_MS, 'wait_2');
  await rig.stop();
  expect(crash).toHaveBeenCalled();
  crash.mockRestore();
  await rig.start();
  await expectPending(rig, service, 2);
});

it('countersigns the wakes of two services once each, though its own timer came first', async () => {
  const [rig, one, other] = await Promise.all([startRig(), wakeService(), wakeService()]);
  const woken = await hostSleepers(rig);
  await Promise.all([hire(rig, 'one', one), hire(rig, 'other', other)]);
  await sleepFor(await HandRun.running(rig), 600);
  await expect
    .poll(() => figures(rig))
    .toMatchObject({ one: { delivered: 1, woke: 0 }, other: { delivered: 1, woke: 0 } });
  const counted = await figures(rig);
  expect(counted.one.firsts + counted.other.firsts).toBe(1);
  await until(() => woken.length === 1);

  await rig.restart();
  expect(await figures(rig)).toMatchObject({ one: { delivered: 1, latenessMs: counted.one.latenessMs } });
  const [usage] = (await one.call('/v1/statement?from=2020-01-01')).customers;
  expect(usage).toMatchObject({
    delivered: 1,
    firsts: counted.one.firsts,
    lines: [{ service: 'one', url: one.url }],
  });
});

it('with its timers off, waits for a service, and takes them back when the last is fired', async () => {
  const [rig, service] = await Promise.all([startRig({ timers: false }), wakeService()]);
  const woken = await hostSleepers(rig);
  await sleepFor(await HandRun.running(rig), 100);
  await until(() => woken.length === 1);

  await hire(rig, 'acme', service);
  await sleepFor(await HandRun.running(rig), 600);
  await until(() => woken.length === 2);
  await expect.poll(() => figures(rig)).toMatchObject({ acme: { delivered: 1, firsts: 1, woke: 1 } });

  await service.node.close();
  await sleepFor(await HandRun.running(rig), 600);
  // A run leaves memory only seconds after it was last at work, so this one is long overdue by then.
  await rig.dormant();
  expect(woken).toHaveLength(2);
  await api(rig, '/v1/wakes/acme', 'DELETE');
  await until(() => woken.length === 3);
});

it('undoes a hire that fails, and refuses bad ones', async () => {
  const [rig, service, gone] = await Promise.all([startRig(), wakeService(), wakeService()]);
  await hire(rig, 'acme', service, { key: service.key });
  expect(await hire(rig, 'acme', gone, { key: service.key })).toMatchObject({
    code: 'HIRE_FAILED',
    detail: expect.stringContaining('another key'),
  });
  await gone.node.close();
  expect(await hire(rig, 'typo', gone)).toMatchObject({ code: 'HIRE_FAILED' });
  await expect
    .poll(async () => (await api(rig, '/v1/wakes')).services)
    .toMatchObject([{ name: 'acme', url: service.url, state: 'ready' }]);

  expect(await hire(rig, 'twin', service)).toMatchObject({ code: 'CONFLICT' });
  const bad = [
    { name: '=1' },
    { url: `${service.url}/path` },
    { webhook: 'file:///start' },
    { ca: 'PEM' },
    { expires_in_seconds: 0 },
  ];
  for (const fields of bad)
    expect(await hire(rig, 'acme', service, fields)).toMatchObject({ code: 'REQUEST_INVALID' });
  expect(await api(rig, '/v1/wakes/acne', 'DELETE')).toMatchObject({
    detail: expect.stringContaining('"acme"'),
  });
});
