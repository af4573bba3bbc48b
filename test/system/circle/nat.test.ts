// An executor and a witness with routers and firewalls between them.
import { describe, expect, test } from 'vitest';
import { tourBundle } from '../../support/served.ts';
import { lacksNamespaces, type Machine, site, type Site } from '../../support/netns.ts';
import { type Env, until } from '../../support/terminal.ts';

const ANYWHERE = { FREEHOLD_SWARM_HOST: '0.0.0.0' };

async function bootstrapNodes(net: Site, count: number, env: Env = {}) {
  const machines = Array.from({ length: count }, (_, index) => net.machine(`bootstrap-${index}`));
  const all = machines.map(({ address }) => `${address}:49737`).join();
  const launch = (machine: Machine) =>
    machine
      .freehold(['bootstrap', '--host', machine.address], { env: { ...env, FREEHOLD_BOOTSTRAP_OTHERS: all } })
      .prints(/listening/);
  await Promise.all(machines.map(launch));
  return all;
}

async function relayAt(machine: Machine) {
  const { process } = await machine.serve(['relay', '--host', machine.address]);
  return { FREEHOLD_SWARM_RELAYS: process.json.relay };
}

/** The witness is launched, and is admitted only once the two have a connection. */
async function pair(net: Site, [paris, oslo]: [Machine, Machine], bootstrap: string, env: Env) {
  await paris.freehold(['init', '--bootstrap', bootstrap], { env }).ended;
  const { invite } = (await paris.freehold(['invite', 'witness', '--json'], { env }).ended).json;
  await oslo.freehold(['join', invite], { env }).ended;
  const witness = oslo.freehold(['witness'], { env });
  const executor = await paris.serve(['executor'], { env });
  executor.url = executor.process.json.url;
  net.fetchFrom(paris);
  return {
    witness,
    executor,
    admitted: () => until(async () => (await executor.call('/v1/status')).quorum.ready === 1, 100),
    relayed: async () =>
      Number(/^freehold_peers_relayed (\d+)/m.exec(await (await executor.fetch('/metrics')).text())![1]),
  };
}

describe.skipIf(lacksNamespaces)('two members', () => {
  test.each([
    ['private', 1],
    ['public', 4],
  ])('on a %s network punch a hole through their two NATs', async (network, nodes) => {
    const net = site();
    const env = { ...ANYWHERE, FREEHOLD_NETWORK: network };
    const bootstrap = await bootstrapNodes(net, nodes, env);
    const { admitted, relayed } = await pair(
      net,
      [net.behindNat('paris', 'cone'), net.behindNat('oslo', 'cone')],
      bootstrap,
      env,
    );
    await admitted();
    expect(await relayed()).toBe(0);
  });

  test('behind symmetric NATs never meet by themselves, and work through a relay', async () => {
    const net = site();
    const [bootstrap, relay] = await Promise.all([bootstrapNodes(net, 1), relayAt(net.machine('relay'))]);
    const machines: [Machine, Machine] = [
      net.behindNat('paris', 'symmetric'),
      net.behindNat('oslo', 'symmetric'),
    ];
    const alone = await pair(net, machines, bootstrap, ANYWHERE);
    await until(() => alone.witness.stderr.includes('No member of the circle has been reached'));
    const advice = (await machines[0].freehold(['doctor', '--json'], { env: ANYWHERE }).ended).json.findings;
    expect(advice).toContainEqual(
      expect.objectContaining({ verdict: 'warning', fix: expect.stringContaining('swarm.relays') }),
    );
    await Promise.all([alone.witness.kill(), alone.executor.process.kill()]);

    const { executor, admitted, relayed } = await pair(net, machines, bootstrap, { ...ANYWHERE, ...relay });
    await admitted();
    await executor.call('/v1/deployments', await tourBundle());
    expect(await executor.result(await executor.start('echo', 'afar'))).toMatchObject({ result: ['afar'] });
    expect(await relayed()).toBe(1);
  });

  test('that a firewall parts use the relay, outlast its restart, and leave it when they can', async () => {
    const net = site();
    const [between, paris, oslo] = [net.machine('relay'), net.machine('paris'), net.machine('oslo')];
    const serveRelay = () => between.serve(['relay', '--host', between.address]);
    const [bootstrap, relay] = await Promise.all([bootstrapNodes(net, 1), serveRelay()]);
    paris.cutFrom(oslo);
    const { admitted, relayed } = await pair(net, [paris, oslo], bootstrap, {
      ...ANYWHERE,
      FREEHOLD_SWARM_RELAYS: relay.process.json.relay,
    });
    await admitted();
    await relay.process.kill();
    await expect.poll(relayed).toBe(0);
    await serveRelay();
    await expect.poll(relayed).toBe(1);
    paris.nft();
    await expect.poll(relayed).toBe(0);
    await admitted();
  });
});
