import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { encodeCbor } from '../../../core/node/cbor.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { rpcOverSocket } from '../../../core/node/rpc-socket.ts';
import type { Handler } from '../../../core/node/rpc.ts';
import { coded } from '../protocol/coded.ts';

const lost = () => new FreeholdError('HOST_UNREACHABLE', 'Gone.');
const callOf = (params: unknown) => encodeCbor({ kind: 'call', id: 1, method: 'm', params });

/** A bare client socket, whose other end speaks RPC. */
async function connect(handler: Handler) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(server, 'listening');
  const client = new WebSocket(`ws://127.0.0.1:${(server.address() as AddressInfo).port}`);
  onTestFinished(() => {
    client.terminate();
    server.close();
  });
  const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
  return {
    client,
    socket: socket as WebSocket,
    peer: rpcOverSocket(socket, handler, { lost, pausesReading: true }),
  };
}

it('carries bytes and dates there and back', async () => {
  const { client } = await connect(async (_method, params) => params);
  const params = { input: Uint8Array.of(1, 2), at: new Date(1234) };
  expect(await rpcOverSocket(client, vi.fn(), { lost, pausesReading: false }).call('echo', params)).toEqual(
    params,
  );
});

it('fails the calls in flight when the socket drops', async () => {
  const { client, peer } = await connect(vi.fn());
  const call = peer.call('m', null);
  client.terminate();
  await expect(call).rejects.toThrow(coded('HOST_UNREACHABLE'));
});

it.each([
  ['an empty frame', Buffer.alloc(0)],
  ['JSON', '{"kind":"call"}'],
  ['a frame cut short', callOf('abc').subarray(0, -1)],
  ['CBOR that is no frame', encodeCbor([1])],
  [
    'a call with shared values',
    Buffer.concat([callOf(null).subarray(0, -1), Buffer.from('d81c81d81d00', 'hex')]),
  ],
])('closes the socket on %s, and serves nothing behind it', async (_what, frame) => {
  const handler = vi.fn();
  const { client } = await connect(handler);
  client.send(frame);
  client.send(callOf(null));
  expect((await once(client, 'close'))[0]).toBe(1007);
  expect(handler).not.toHaveBeenCalled();
});

it('stops reading while its answers pile up unread, and resumes when they drain', async () => {
  const { client, socket, peer } = await connect(async () => 'answer');
  const unsent = vi.spyOn(socket, 'bufferedAmount', 'get').mockReturnValue(2 ** 30);
  client.send(callOf(null));
  await once(client, 'message');
  expect(socket.isPaused).toBe(true);

  unsent.mockRestore();
  const call = peer.call('m', null);
  client.send(encodeCbor({ kind: 'result', id: 1, value: 'heard' }));
  expect(await call).toBe('heard');
});
