// With no bootstrap node and no known address, a relay is the only way between two members.
import { randomBytes } from 'node:crypto';
import relay from 'blind-relay';
import { expect, onTestFinished, test } from 'vitest';
import { openMemberDht } from '../../../../core/node/swarm/dht.ts';
import { probeSwarm } from '../../../../core/node/swarm/probe.ts';
import { type RelayOptions, startRelay } from '../../../../core/node/swarm/relay-server.ts';
import { dialRelay } from '../../../../core/node/swarm/relays.ts';
import { toHex } from '../../../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { testNode } from '../test-node.ts';
import { DEADLINE_MS, LOOPBACK, member, meshed } from './members.ts';

const newKeys = () => keyPairFromSeed(randomBytes(32));

async function testRelay(options: Partial<RelayOptions> = {}) {
  const [node, keyPair] = [await testNode(), newKeys()];
  const { port } = await startRelay(node, {
    ...LOOPBACK,
    keyPair,
    bootstrap: [],
    members: [],
    max_connections: 16,
    ...options,
  });
  return { key: toHex(keyPair.publicKey), at: { host: LOOPBACK.host, port } };
}

async function client(address: Awaited<ReturnType<typeof testRelay>>) {
  const dht = await openMemberDht(LOOPBACK, [], 0);
  onTestFinished(() => dht.destroy({ force: true }));
  const keyPair = newKeys();
  const connection = await dialRelay(dht, 'private', address, keyPair);
  expect(await connection.opened).toBe(true);
  const closed = new Promise<void>((resolve) => connection.on('close', resolve));
  return { dht, connection, closed, pairs: relay.Client.from(connection, { id: keyPair.publicKey }) };
}

test('two members meet at whichever of their relays is up, and a large call gets through', async () => {
  const dead = { key: toHex(newKeys().publicKey), at: { host: LOOPBACK.host, port: 9 } };
  const shared = { admissionKey: randomBytes(32), bootstrap: [], relays: [dead, await testRelay()] };
  const [a, b] = [await member(shared), await member(shared)];
  for (const { swarm } of [a, b]) swarm.keepConnected([a.id, b.id]);
  await meshed(a, b);
  const request = randomBytes(1 << 20);
  expect(Buffer.from(await a.swarm.call(b.id, 'echo', request, DEADLINE_MS)).equals(request)).toBe(true);
});

test('a relay that lists its members takes no other key', async () => {
  const [listed, stranger] = [newKeys(), newKeys()];
  const address = await testRelay({ members: [toHex(listed.publicKey)] });
  const answers = await Promise.all(
    [listed, stranger].map((keys) => probeSwarm(LOOPBACK, [], [address], keys)),
  );
  expect(answers.map(({ relays }) => relays)).toEqual([[true], [false]]);
});

test('a relay hangs up on a client that asks for too many pairs, or says too much', async () => {
  const address = await testRelay();
  const [greedy, talkative] = [await client(address), await client(address)];
  for (let count = 0; count < 20; count++) {
    const stream = greedy.dht.createRawStream({ framed: true });
    greedy.pairs
      .pair(true, randomBytes(32), stream)
      .on('data', () => undefined)
      .on('error', () => undefined);
  }
  talkative.connection.write(new Uint8Array(100_000));
  await expect(Promise.all([greedy.closed, talkative.closed])).resolves.toHaveLength(2);
});
