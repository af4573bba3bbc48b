// The shipped deployment, with a machine for each role and nothing shared between them but the network.
import { setTimeout as delay } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { fixtureBundle } from '../../support/bundles.ts';
import { inEpoch, statusAt } from '../../support/circle.ts';
import { Composed } from '../../support/compose.ts';
import { newRunId } from '../../support/hand-run.ts';
import { MockApi } from '../../support/mock-api.ts';
import { lacksNamespaces, sharedSite } from '../../support/netns.ts';
import { until } from '../../support/terminal.ts';

const WITNESSES = ['witness-1', 'witness-2', 'witness-3'];
const MEMBERS = ['executor-1', 'executor-2', ...WITNESSES, 'indexer'];
const VENDORS = ['gateway', 'wake', 'blindpeer'];
const MARKS = 'http://billing.internal:9001';

describe.skipIf(lacksNamespaces)('the circle of compose.yaml', { timeout: 300_000 }, () => {
  const net = sharedSite();
  const [api, marks] = [new MockApi(), new MockApi()];
  let compose: Composed;
  const chargesFor = (name: string) => api.seen.filter(({ url }) => url === `/v1/charges/${name}`).length;
  const at = (name: string) => compose.running[name]!;
  const settled = () =>
    until(
      async () =>
        (await statusAt(at('executor-2'))).members.filter(({ ready }) => ready).length === MEMBERS.length,
      250,
    );

  beforeAll(async () => {
    // The timing of a LAN, so that a failover takes seconds.
    compose = new Composed(net, { BILLING_TOKEN: 'sk_live_0123456789', FREEHOLD_LIVENESS: 'lan' });
    const customer = net.machine('customer', 'billing.internal');
    net.fetchFrom(customer);
    api.takeOver(await customer.open('listen', customer.address, 9000));
    marks.takeOver(await customer.open('listen', customer.address, 9001));
    await compose.launch('bootstrap').prints(/\n/);
    const found = await compose.launch('found').ended;
    expect(found.code, found.stderr).toBe(0);
    const [bundle] = await Promise.all([
      fixtureBundle('gateway'),
      ...[...MEMBERS, ...VENDORS].map((name) => compose.up(name)),
    ]);
    await settled();

    await at('executor-1').call('/v1/deployments', bundle);
    const { did } = await statusAt(at('executor-1'));
    const to = ['--to', did, '--gateway', 'http://gateway:7400'];
    const { grant } = await compose.ask(
      'gateway',
      'grant',
      'billing',
      '--allow',
      'POST /v1/charges/*',
      ...to,
    );
    const engaged = await Promise.all([
      compose.ask('executor-1', 'gateway', 'use', grant),
      compose.ask('executor-1', 'wake', 'hire', 'acme', 'http://wake:7240'),
      compose.ask('executor-1', 'custody', 'hire', 'vault', 'http://blindpeer:7250', '--quota', '1GB'),
    ]);
    expect(engaged.map(({ error }) => error)).toEqual([undefined, undefined, undefined]);
    return () => Promise.all([api.close(), marks.close()]);
  }, 300_000);

  test('every service passes its health check, and its doctor finds nothing that fails', async () => {
    for (const name of [...MEMBERS, ...VENDORS])
      expect([name, await compose.isHealthy(name)]).toEqual([name, true]);
    for (const name of ['executor-2', 'witness-1', 'indexer', 'gateway']) {
      const { healthy, role, findings } = await compose.ask(name, 'doctor', '--peer', 'http://wake:7240');
      expect([healthy, role], JSON.stringify(findings)).toEqual([true, name.split('-')[0]]);
      expect(findings).toContainEqual(expect.objectContaining({ check: 'clock', verdict: 'ok' }));
    }
  });

  test('a partitioned executor loses its runs and is fenced, a sleep is woken, and the custodian passes its audit', async () => {
    const [leader, standby] = [at('executor-1'), at('executor-2')];
    const { machines } = compose;
    const sleeper = await leader.start('payLater', MARKS, 'later', 10_000);
    await until(async () => (await leader.inspect(sleeper)).sleeps.length > 0);
    const held = marks.hold();
    const paying = await leader.start('pay', MARKS, 'now');
    const { response: deposed } = await held;
    const heldAgain = marks.hold();

    // It still reaches the gateway and the API, and believes that it leads.
    machines['executor-1']!.cutFrom(
      ...[...MEMBERS.slice(1), 'wake', 'blindpeer'].map((name) => machines[name]!),
    );
    const { response: successor } = await heldAgain;
    expect(await inEpoch(1, paying, standby)).toMatchObject({
      successions: [{ executor: 'executor-2', basis: 'timeout' }],
    });
    deposed.end();
    const decisions = async () =>
      (await compose.ask('gateway', 'gateway', 'log', '--run', paying)).records.map(
        ({ epoch, reason }: any) => `${epoch} ${reason}`,
      );
    await expect.poll(decisions).toContain('0 FENCED');
    expect(chargesFor('now')).toBe(0);
    await expect.poll(() => compose.isHealthy('executor-1')).toBe(false);

    successor.end();
    for (const runId of [paying, sleeper])
      expect(await standby.result(runId)).toMatchObject({ status: 'completed' });
    expect(['now', 'later'].map(chargesFor)).toEqual([1, 1]);
    await expect.poll(async () => (await standby.call('/v1/wakes')).services[0].delivered).toBeGreaterThan(0);
    expect(await compose.ask('executor-2', 'custody', 'audit')).toMatchObject({
      contracts: [{ verdict: 'pass' }],
    });

    machines['executor-1']!.nft();
    await settled();
    expect(await leader.result(paying)).toMatchObject({ status: 'completed' });
  });

  test('a rolling restart of every role under load fails no run, and charges each once', async () => {
    const runs = new Map<string, string>();
    /** As a client would: the same id at the other executor, until one has answered. */
    async function start(name: string) {
      const body = { workflow: 'payLater', args: [MARKS, name, 300], runId: newRunId() };
      for (let tries = runs.size; ; tries++) {
        const response = await at(`executor-${1 + (tries % 2)}`)
          .fetch('/v1/runs', body)
          .catch(() => undefined);
        if (response?.status === 201 || response?.status === 409) return runs.set(name, body.runId);
        expect(response?.status ?? 503, await response?.text()).toBe(503);
      }
    }
    let isRolling = true;
    const load = (async () => {
      while (isRolling) await Promise.all([start(`load-${runs.size}`), delay(250)]);
    })();

    for (const name of [...WITNESSES, 'executor-1', 'executor-2', 'indexer', ...VENDORS]) {
      const before = runs.size;
      const { code, stderr } = await at(name).process.kill('SIGTERM');
      expect([name, code, stderr.match(/^.*"level":"error".*$/gm)]).toEqual([name, 0, null]);
      await compose.up(name);
      await until(async () => (await at(name).fetch('/readyz')).ok && runs.size > before, 100);
    }
    isRolling = false;
    await load;

    for (const [name, runId] of runs) {
      expect([name, await at('executor-1').result(runId)]).toMatchObject([
        name,
        { result: expect.stringMatching(/^answer/) },
      ]);
      expect([name, chargesFor(name)]).toEqual([name, 1]);
    }
  });
});
