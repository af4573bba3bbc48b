import { randomBytes } from 'node:crypto';
import { expect, it, onTestFinished } from 'vitest';
import { confine, openMemberDht } from '../../../../core/node/swarm/dht.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import { LOOPBACK, member } from './members.ts';

// This fails if an upgrade has HyperDHT make its sockets and streams in a way that `confine` does not see.
it("puts HyperDHT's real packets and streams to the check", async () => {
  const { swarm, options } = await member({ admissionKey: randomBytes(32), bootstrap: [] });
  const dht = await openMemberDht(LOOPBACK, [], 0);
  onTestFinished(() => dht.destroy({ force: true }));
  const { serverSocket } = dht.io as unknown as { serverSocket: object };
  expect(Object.keys(serverSocket)).toEqual(expect.arrayContaining(['send', 'trySend']));

  const asked: string[] = [];
  confine(dht.udx, (address) => (asked.push(address), false));
  const socket = dht.connect(options.keyPair.publicKey, {
    keyPair: keyPairFromSeed(randomBytes(32)),
    relayAddresses: [{ host: '127.0.0.1', port: swarm.port }],
    localConnection: false,
  });
  const received: Uint8Array[] = [];
  socket.on('error', () => undefined).on('data', (message) => received.push(message));
  await new Promise<void>((resolve) => socket.on('close', resolve));
  expect([asked, received]).toEqual([['127.0.0.1'], []]);
});
