import type { WebSocket } from 'ws';
import { MAX_PAYLOAD_BYTES } from '../protocol/envelope.ts';
import { decodeCbor, encodeCbor } from './cbor.ts';
import type { FreeholdError } from './errors.ts';
import { type Handler, RpcPeer } from './rpc.ts';

/** Room for an entity with a payload of the largest size in each of its fields. */
export const MAX_FRAME_BYTES = 4 * MAX_PAYLOAD_BYTES;
/** Beyond this much unsent, the socket stops taking calls until the other side has read some answers. */
const MAX_UNSENT_BYTES = 64 * 1024 * 1024;
const CLOSE_MALFORMED = 1007;

/** Speaks RPC on an open WebSocket, one CBOR item for each frame. */
export function rpcOverSocket(
  socket: WebSocket,
  handler: Handler,
  options: { lost: () => FreeholdError; pausesReading: boolean },
): RpcPeer {
  const peer = new RpcPeer((frame) => {
    socket.send(encodeCbor(frame), () => {
      if (socket.isPaused && socket.bufferedAmount < MAX_UNSENT_BYTES) socket.resume();
    });
    // One side only, or each could wait for the other to read.
    if (options.pausesReading && socket.bufferedAmount > MAX_UNSENT_BYTES) socket.pause();
  }, handler);

  socket.on('message', (data: Buffer) => {
    if (peer.isClosed || peer.receive(decodeCbor(data))) return;
    // The socket goes on delivering until the other side agrees to close, which it may never do.
    peer.close(options.lost());
    socket.close(CLOSE_MALFORMED, 'Malformed frame');
  });
  socket.on('error', () => socket.terminate());
  socket.on('close', () => peer.close(options.lost()));
  return peer;
}
