import { randomBytes } from 'node:crypto';
import { expect, onTestFinished } from 'vitest';
import type { Node } from '../../../../core/node/node.ts';
import {
  type BootstrapOptions,
  openSwarm,
  startBootstrap,
  type Swarm,
  type SwarmOptions,
} from '../../../../core/node/swarm/index.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { scratch } from '../../../support/scratch.ts';
import { testNode } from '../test-node.ts';

export const LOOPBACK = { host: '127.0.0.1', port: 0, network: 'private' } as const;
export const DEADLINE_MS = 30_000;

export async function testBootstrap(options: Partial<BootstrapOptions> = {}) {
  const bootstrap = await startBootstrap({ ...LOOPBACK, ...options });
  onTestFinished(() => bootstrap.close());
  return bootstrap;
}

/** A swarm that serves `echo`, with the means to open it again. */
export async function member(
  given: Pick<SwarmOptions, 'admissionKey' | 'bootstrap'> & Partial<SwarmOptions>,
  path = scratch(),
) {
  const options = { ...LOOPBACK, keyPair: keyPairFromSeed(randomBytes(32)), ...given };
  const node = await testNode(path);
  const swarm = await openSwarm(node, options);
  swarm.serve('echo', async (_from, request) => request);
  return { node, swarm, options, path, id: swarm.self };
}

export async function meshed(...members: { swarm: Swarm }[]) {
  const ids = members.map(({ swarm }) => swarm.self);
  const hasAll = ({ swarm }: { swarm: Swarm }) =>
    ids.every((id) => id === swarm.self || swarm.connected().includes(id));
  await expect.poll(() => members.every(hasAll), { interval: 5 }).toBe(true);
}

export async function testCircle() {
  const bootstrap = await testBootstrap();
  return { bootstrap, shared: { admissionKey: randomBytes(32), bootstrap: [bootstrap.address] } };
}

export async function pair(options: Partial<SwarmOptions> = {}) {
  const { bootstrap, shared } = await testCircle();
  const [a, b] = [await member({ ...shared, ...options }), await member({ ...shared, ...options })];
  await meshed(a, b);
  return { a, b, bootstrap, shared };
}

/** The dropped messages, by reason. */
export async function dropsOf(node: Node) {
  const { values } = await node.metrics.getSingleMetric('freehold_peer_messages_dropped_total')!.get();
  return Object.fromEntries(values.map(({ labels, value }) => [labels.reason, value]));
}
