import { once } from 'node:events';
import { WebSocket } from 'ws';
import { addressToDial, hostOf, lookupAs, type Network } from '../../node/network.ts';
import { MAX_WEB_MESSAGE_BYTES } from '../../node/swarm/web-links.ts';
import { VENDOR_LINK_PATH } from './calls.ts';

const DIAL_DEADLINE_MS = 5000;

/** The socket does not keep the process alive. */
export async function dialVendor(url: string, ca: string | null, network: Network): Promise<WebSocket> {
  const target = new URL(VENDOR_LINK_PATH, url);
  const address = await addressToDial(network, hostOf(target));
  const socket = new WebSocket(target, {
    ...(ca && { ca }),
    lookup: lookupAs(address),
    handshakeTimeout: DIAL_DEADLINE_MS,
    maxPayload: MAX_WEB_MESSAGE_BYTES,
    perMessageDeflate: false,
    // Masking keeps a sender from choosing the bytes on the wire, which Noise does already. A zero mask costs nothing.
    generateMask: (mask) => mask.fill(0),
    finishRequest: (request) => request.on('socket', (tcp) => tcp.unref()).end(),
  });
  socket.on('error', () => undefined);
  await once(socket, 'open');
  return socket;
}
