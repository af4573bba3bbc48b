import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { openSwarm } from '../../../../core/node/swarm/index.ts';
import { NO_BYTES, toHex } from '../../../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { scratch } from '../../../support/scratch.ts';
import { testNode } from '../test-node.ts';
import { DEADLINE_MS, dropsOf, member, meshed, pair, testBootstrap, testCircle } from './members.ts';

const NEVER_MS = 2 ** 30;

/** A member here, and the means to start another in a process of its own. */
async function withProcess(silenceMs: number) {
  const { shared } = await testCircle();
  const here = await member({ ...shared, silenceMs });
  const seed = randomBytes(32);
  const there = toHex(keyPairFromSeed(seed).publicKey);
  here.swarm.keepConnected([there]);
  const pidThere = async () => Number(String(await here.swarm.call(there, 'pid', NO_BYTES, 1000)));
  const path = scratch();
  async function start() {
    const keys = { seed: toHex(seed), admissionKey: toHex(shared.admissionKey) };
    const settings = JSON.stringify({ ...shared, ...keys, path, silenceMs, members: [here.id] });
    const child = spawn(process.execPath, [join(import.meta.dirname, 'process.ts'), settings]);
    onTestFinished(() => void child.kill('SIGKILL'));
    await expect.poll(pidThere).toBe(child.pid);
    return child;
  }
  return { here, there, start, pidThere };
}

it('joins members that start together by one connection a pair, which then stays', async () => {
  const { shared } = await testCircle();
  const members = await Promise.all(Array.from({ length: 5 }, () => member(shared)));
  const losses: string[] = [];
  for (const { swarm } of members) {
    swarm.onChange((peer) => swarm.connected().includes(peer) || losses.push(peer));
    swarm.keepConnected(members.map(({ id }) => id));
  }
  await meshed(...members);
  await Promise.all(
    members.flatMap(({ swarm }) => members.map(({ id }) => swarm.call(id, 'echo', NO_BYTES, DEADLINE_MS))),
  );
  expect(losses).toEqual([]);
  const { node, swarm } = members[0]!;
  expect(swarm.connected()).toBe(swarm.connected());
  expect(await node.metrics.metrics()).toContain('freehold_peers_connected 4');
});

it('works while the node drains, and then says goodbye', async () => {
  const { a, b } = await pair({ silenceMs: NEVER_MS });
  let answer: Uint8Array | undefined;
  a.node.onClose(async () => void (answer = await a.swarm.call(b.id, 'echo', Uint8Array.of(7), DEADLINE_MS)));
  await a.node.close();
  expect([...answer!]).toEqual([7]);
  await expect.poll(() => b.swarm.connected()).toEqual([]);
});

it('opens and closes while the bootstrap node is down, and finds its peers once it is up', async () => {
  const { bootstrap, shared } = await testCircle();
  await bootstrap.close();
  const [a, b, early] = [await member(shared), await member(shared), await member(shared)];
  await early.node.close();
  await testBootstrap({ port: bootstrap.address.port });
  await meshed(a, b);
});

it('finds its peers again by their addresses when the bootstrap node is gone', async () => {
  const { a, b, bootstrap } = await pair();
  await bootstrap.close();
  await Promise.all([a.node.close(), b.node.close()]);
  await meshed(await member(a.options, a.path), await member(b.options, b.path));
});

it('starts without its address book when that is damaged', async () => {
  const { a, b } = await pair();
  await a.node.close();
  const book = readdirSync(a.path).find((name) => name.startsWith('peers-'))!;
  writeFileSync(join(a.path, book), 'damaged');
  await meshed(await member(a.options, a.path), b);
});

it('joins members that know different bootstrap nodes of one DHT', async () => {
  const { bootstrap, shared } = await testCircle();
  const second = await testBootstrap({ others: [bootstrap.address] });
  await meshed(await member(shared), await member({ ...shared, bootstrap: [second.address] }));
});

it('says so when its port is taken', async () => {
  const { bootstrap, shared } = await testCircle();
  const { port } = bootstrap.address;
  await expect(member({ ...shared, port })).rejects.toMatchObject({ code: 'PORT_TAKEN' });
  await expect(testBootstrap({ port })).rejects.toMatchObject({ code: 'PORT_TAKEN' });
});

it('counts what the protocol drops under a bounded number of reasons', async () => {
  const { shared } = await testCircle();
  const { node, swarm } = await member(shared);
  for (let count = 0; count < 100; count++) swarm.dropped(swarm.self, `reason ${count}`);
  const drops = await dropsOf(node);
  expect([Object.keys(drops).length, drops['reason 0'], drops.OTHER]).toEqual([65, 1, 36]);
});

it('serves two circles from one node', async () => {
  const { a, shared } = await pair();
  const other = await member({ ...shared, admissionKey: randomBytes(32) });
  const node = await testNode();
  const keyPair = keyPairFromSeed(randomBytes(32));
  for (const each of [a, other])
    await meshed(each, { swarm: await openSwarm(node, { ...each.options, keyPair }) });
  expect(a.swarm.connected()).not.toContain(other.id);
});

it('takes a killed member back while its old connection is still half open', async () => {
  const { here, there, start } = await withProcess(NEVER_MS);
  const first = await start();
  const changes: boolean[] = [];
  here.swarm.onChange(() => changes.push(here.swarm.connected().includes(there)));
  first.kill('SIGKILL');
  await once(first, 'exit');
  const second = await start();
  expect(changes).toEqual([false, true]);
  // Closing leaves nothing that keeps a process alive.
  second.stdin.end();
  expect(await once(second, 'exit')).toEqual([0, null]);
});

it('notices a stopped member by its silence, and has it back when it resumes', async () => {
  const { here, start, pidThere } = await withProcess(500);
  const child = await start();
  child.kill('SIGSTOP');
  await expect.poll(() => here.swarm.connected()).toEqual([]);
  child.kill('SIGCONT');
  await expect.poll(pidThere).toBe(child.pid);
});

it('does not blame its peers for a pause of its own', async () => {
  const { a, b } = await pair({ silenceMs: 300 });
  const changes: string[] = [];
  for (const { swarm } of [a, b]) swarm.onChange((peer) => changes.push(peer));
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600);
  await a.swarm.call(b.id, 'echo', NO_BYTES, DEADLINE_MS);
  expect(changes).toEqual([]);
});
