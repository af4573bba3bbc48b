// Whether the node can listen, and reach what its config names.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
import { Agent, request } from 'undici';
import { NODE_SECRET, nodeKeysOf } from '../../core/keys/identity.ts';
import { leastSkew } from '../../core/node/clock.ts';
import { readSecret } from '../../core/node/data-directory.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import {
  addressToDial,
  cannotListen,
  formatHostPort,
  hostOf,
  type HostPort,
  lookupAs,
  parseOrigin,
} from '../../core/node/network.ts';
import type { UpstreamSettings } from '../../roles/gateway/config.ts';
import { type Finding, findingsOn, type Patient } from './finding.ts';
import { isLoopback } from './settings.ts';

const { ok, warning, failed } = findingsOn('network');
const DEADLINE_MS = 5000;

export async function checkPort({ role, config, isRunning }: Patient): Promise<Finding[]> {
  const { host, port } = config[role];
  if (isRunning) return [];
  const server = createServer();
  try {
    await once(server.listen(port, host), 'listening');
    return port === 0 ? [] : [ok(`Port ${port} of ${host} is free.`)];
  } catch (error) {
    return [
      failed(
        cannotListen(error, host, port).message,
        `Change ${role}.host or ${role}.port, or stop what has the port.`,
      ),
    ];
  } finally {
    server.close();
  }
}

export async function checkSwarm({ data, config, membership }: Patient): Promise<Finding[]> {
  if (!membership) return [];
  const { network, swarm } = config;
  const bootstrap = swarm.bootstrap.length > 0 ? swarm.bootstrap : membership.bootstrap;
  const afar = bootstrap.find(({ host }) => !isLoopback(host));
  if (isLoopback(swarm.host) && (afar || (network === 'public' && bootstrap.length === 0)))
    return [
      failed(
        `swarm.host is ${swarm.host}, from which no other machine can be reached.`,
        'Set it to "0.0.0.0".',
      ),
    ];
  if (bootstrap.length === 0 && network === 'private')
    return [
      warning(
        'The circle has no bootstrap node, so nobody can join it.',
        'Run `freehold bootstrap`, and set swarm.bootstrap.',
      ),
    ];
  const { probeSwarm } = await import('../../core/node/swarm/probe.ts');
  const { keyPair } = nodeKeysOf(await readSecret(data, NODE_SECRET).catch(() => randomBytes(32)));
  try {
    const { seenAt, relays } = await probeSwarm(
      { network, host: swarm.host },
      bootstrap,
      swarm.relays,
      keyPair,
    );
    const silent = seenAt.some(Boolean) ? warning : failed;
    return [
      ...bootstrap.map((node, index) =>
        seenAt[index]
          ? ok(`The bootstrap node at ${formatHostPort(node)} answers.`)
          : silent(
              `The bootstrap node at ${formatHostPort(node)} does not answer.`,
              `Start it, check its address, and let UDP through to port ${node.port}.`,
            ),
      ),
      ...swarm.relays.map(({ key, at }, index) =>
        relays[index]
          ? ok(`The relay ${key.slice(0, 16)} answers.`)
          : failed(
              `The relay ${key.slice(0, 16)} does not answer.`,
              `Check its key, its relay.members, and that UDP gets through${at ? ` to port ${at.port}` : ''}.`,
            ),
      ),
      ...checkNat(seenAt, swarm.relays.length > 0),
    ];
  } catch (error) {
    return [failed(messageOf(error), 'Check swarm.host, swarm.bootstrap and network.')];
  }
}

function checkNat(seenAt: (HostPort | undefined)[], hasRelay: boolean): Finding[] {
  const own = Object.values(networkInterfaces()).flatMap((each = []) => each.map(({ address }) => address));
  const outside = seenAt.find((at) => at && !isLoopback(at.host) && !own.includes(at.host));
  if (!outside) return [];
  const detail = `This machine is behind NAT, as ${outside.host}.`;
  return [
    hasRelay
      ? ok(detail)
      : warning(detail, 'Set swarm.relays, for the members to which no hole can be punched.'),
  ];
}

/** Only a connection is opened, so the API sees no request. */
export function checkUpstreams({ role, config }: Patient): Promise<Finding[]> {
  const reach = async ([name, { url }]: [string, UpstreamSettings]): Promise<Finding> => {
    const port = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
    try {
      const socket = connect(port, await addressToDial(config.network, hostOf(url)));
      await once(socket, 'connect', { signal: AbortSignal.timeout(DEADLINE_MS) }).finally(() =>
        socket.destroy(),
      );
      return ok(`The API ${name} takes connections at ${url.host}.`);
    } catch (error) {
      return failed(
        `The API ${name} cannot be reached at ${url.host}: ${messageOf(error)}`,
        `Check gateway.upstreams.${name}.url, and the firewall.`,
      );
    }
  };
  return Promise.all(role === 'gateway' ? Object.entries(config.gateway.upstreams).map(reach) : []);
}

/** Every role answers /healthz, and dates its answer. */
export async function checkPeer(
  { config }: Patient,
  given: string,
): Promise<{ finding: Finding; aheadMs?: number }> {
  const origin = parseOrigin(given);
  if (!origin)
    throw new FreeholdError('USAGE', '--peer takes the URL of a node, such as http://10.0.0.1:7233.');
  let dispatcher: Agent | undefined;
  try {
    dispatcher = new Agent({
      connect: { lookup: lookupAs(await addressToDial(config.network, hostOf(new URL(origin)))) },
    });
    const askedAtMs = Date.now();
    const { statusCode, headers } = await request(`${origin}/healthz`, {
      dispatcher,
      signal: AbortSignal.timeout(DEADLINE_MS),
    });
    if (statusCode !== 200) throw new Error(`it answers with status ${statusCode}`);
    const theirMs = Date.parse(String(headers.date));
    // The header leaves out the fraction of its second.
    return {
      finding: ok(`${origin} answers.`),
      ...(theirMs && { aheadMs: leastSkew(theirMs, askedAtMs - 1000, Date.now()) }),
    };
  } catch (error) {
    return {
      finding: failed(
        `${origin} cannot be reached: ${messageOf(error)}`,
        'Check that it runs, its `host`, and the firewall.',
      ),
    };
  } finally {
    await dispatcher?.destroy();
  }
}
