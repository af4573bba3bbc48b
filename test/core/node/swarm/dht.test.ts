// HyperDHT is replaced by a recorder here, so no packet can leave whatever the outcome.
import { beforeEach, expect, it, vi } from 'vitest';
import { startBootstrap } from '../../../../core/node/swarm/bootstrap.ts';
import { openMemberDht } from '../../../../core/node/swarm/dht.ts';

const record = vi.hoisted(() => ({ options: [] as unknown[], reached: [] as string[] }));
vi.mock('hyperdht', () => ({
  default: class {
    udx = {
      createSocket: () => ({
        send: (_packet: unknown, _port: number, host: string) => record.reached.push(host),
        trySend: (_packet: unknown, _port: number, host: string) => record.reached.push(host),
      }),
      createStream: () => ({
        connect: (_socket: unknown, _id: number, _port: number, host: string) => record.reached.push(host),
        destroy: () => undefined,
      }),
    };
    constructor(options: unknown) {
      record.options.push(options);
    }
    async bind() {}
  },
}));
beforeEach(() => void Object.assign(record, { options: [], reached: [] }));

const PRIVATE = { host: '127.0.0.1', port: 0, network: 'private' } as const;
const OUTSIDE = '203.0.113.7';

it('gives a private network no default bootstrap nodes', async () => {
  await openMemberDht(PRIVATE, [], 0);
  expect(record.options).toMatchObject([{ bootstrap: [] }]);
});

it('refuses a bootstrap address that a private network cannot use', async () => {
  for (const host of [OUTSIDE, '::1'])
    await expect(openMemberDht(PRIVATE, [{ host, port: 1 }], 0)).rejects.toMatchObject({
      code: 'CONFIG_INVALID',
    });
  await expect(startBootstrap({ ...PRIVATE, host: '0.0.0.0' })).rejects.toThrow('must know the address');
  expect(record.options).toEqual([]);
});

it('lets nothing leave a private network, whoever named the address', async () => {
  const { udx } = await openMemberDht(PRIVATE, [], 0);
  const socket = udx.createSocket();
  for (const host of [OUTSIDE, '127.0.0.1']) {
    await socket.send(new Uint8Array(), 1, host);
    socket.trySend(new Uint8Array(), 1, host);
    udx.createStream(1).connect(socket, 1, 1, host);
  }
  expect(record.reached).toEqual(['127.0.0.1', '127.0.0.1', '127.0.0.1']);
});
