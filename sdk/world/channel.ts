import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { WORLD_PATH } from '../../core/engine/world/calls.ts';
import { loadConfig, CONFIG_FILE, nodeSettings } from '../../core/node/config.ts';
import { FreeholdError, messageOf } from '../../core/node/errors.ts';
import { type Address, watchForSilence } from '../../core/node/locate.ts';
import { RpcPeer } from '../../core/node/rpc.ts';
import { MAX_FRAME_BYTES, rpcOverSocket } from '../../core/node/rpc-socket.ts';
import { configFile } from '../config.ts';

const HANDSHAKE_DEADLINE_MS = 5000;
const KEEP_ALIVE_MS = 10_000;

/** A way to one executor, for as long as it lasts. It never keeps the process alive. */
export interface Channel {
  readonly token: string;
  call(method: string, params: object, signal?: AbortSignal): Promise<unknown>;
  close(): Promise<void>;
}

export interface ChannelEvents {
  deliver(delivery: unknown): Promise<unknown>;
  lost(): void;
}

export function attach(address: Address, events: ChannelEvents): Promise<Channel> {
  const { url, token } = address;
  const unreachable = (reason: string): FreeholdError =>
    new FreeholdError('EXECUTOR_UNREACHABLE', `The executor at ${url} ${reason}.`);
  const socket = new WebSocket(url.replace(/^http/, 'ws') + WORLD_PATH, {
    headers: { authorization: `Bearer ${token}` },
    handshakeTimeout: HANDSHAKE_DEADLINE_MS,
    maxPayload: MAX_FRAME_BYTES,
    perMessageDeflate: false,
  });
  return new Promise((resolve, reject) => {
    socket.on('error', (error) => reject(unreachable(`cannot be reached: ${messageOf(error)}`)));
    socket.once('unexpected-response', (_request, { statusCode }) => {
      const refused = new FreeholdError('UNAUTHORIZED', `The executor at ${url} refuses this token.`);
      reject(statusCode === 401 ? refused : unreachable(`answers with status ${statusCode}`));
      socket.terminate();
    });
    socket.once('upgrade', (response: { socket: Socket }) =>
      response.socket.setKeepAlive(true, KEEP_ALIVE_MS).unref(),
    );
    socket.once('open', () => {
      const lost = (): FreeholdError => unreachable('has gone away');
      const closed = new AbortController();
      socket.once('close', () => {
        closed.abort();
        events.lost();
      });
      watchForSilence(address, closed.signal, () => socket.terminate());
      const peer = rpcOverSocket(socket, (_method, delivery) => events.deliver(delivery), {
        lost,
        pausesReading: false,
      });
      resolve({
        token,
        call: (method, params, signal) => peer.call(method, params, signal),
        close: () => Promise.resolve(socket.terminate()),
      });
    });
  });
}

/** Starts an executor inside this process. */
export async function embed(data: string, events: ChannelEvents): Promise<Channel> {
  const [{ openNode }, { start }] = await Promise.all([
    import('../../core/node/node.ts'),
    import('../../roles/executor/index.ts'),
  ]);
  // The app's own output comes first, so only trouble is logged.
  const quiet = configFile.extend({ log_level: nodeSettings.log_level.default('warn') });
  const config = await loadConfig(quiet, { search: [CONFIG_FILE], env: process.env });
  const node = await openNode(data, config, 'executor');
  try {
    const executor = await start(node, config, { embedded: true });
    const { handler } = executor.connect((delivery) => events.deliver(delivery));
    const ours: RpcPeer = new RpcPeer((frame) => theirs.receive(frame), handler);
    const theirs: RpcPeer = new RpcPeer((frame) => ours.receive(frame), handler);
    return {
      token: node.apiToken,
      call: (method, params, signal) => ours.call(method, params, signal),
      async close() {
        await node.close();
        const closed = new FreeholdError('SHUTTING_DOWN', 'This World has been closed.');
        ours.close(closed);
        theirs.close(closed);
      },
    };
  } catch (error) {
    await node.close();
    throw error;
  }
}
