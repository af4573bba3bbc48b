import type { Duplex } from 'node:stream';
import { decodeCbor, encodeCbor } from './cbor.ts';
import type { FreeholdError } from './errors.ts';
import { MAX_FRAME_BYTES } from './rpc-socket.ts';
import { type Handler, RpcPeer } from './rpc.ts';

const PREFIX_BYTES = 4;
/** A peer that asks for more than this and reads none of it is cut off. */
const MAX_UNSENT_BYTES = 2 * MAX_FRAME_BYTES;

export interface StreamEvents {
  lost(): FreeholdError;
  /** The other side broke the protocol, and the stream has been destroyed. */
  onMalformed(): void;
}

/** Speaks RPC on a byte stream. Each frame is its length and then one CBOR item. */
export function rpcOverStream(stream: Duplex, handler: Handler, events: StreamEvents): RpcPeer {
  const peer = new RpcPeer((frame) => {
    if (stream.writableLength > MAX_UNSENT_BYTES) return void stream.destroy();
    const item = encodeCbor(frame);
    const prefix = Buffer.alloc(PREFIX_BYTES);
    prefix.writeUInt32BE(item.length);
    stream.write(Buffer.concat([prefix, item]));
  }, handler);

  let pieces: Buffer[] = [];
  let size = 0;
  /** How many bytes the next prefix or item has. */
  let wanted = PREFIX_BYTES;
  let isPrefix = true;
  stream.on('data', (piece: Buffer) => {
    pieces.push(piece);
    if ((size += piece.length) < wanted) return;
    let rest = Buffer.concat(pieces);
    while (rest.length >= wanted && !stream.destroyed) {
      const part = rest.subarray(0, wanted);
      rest = rest.subarray(wanted);
      wanted = isPrefix ? part.readUInt32BE() : PREFIX_BYTES;
      const isSound = isPrefix ? wanted <= MAX_FRAME_BYTES : peer.receive(decodeCbor(part));
      isPrefix = !isPrefix;
      if (isSound) continue;
      stream.destroy();
      events.onMalformed();
    }
    [pieces, size] = [[Buffer.from(rest)], rest.length];
  });
  stream.on('end', () => stream.destroy());
  stream.on('error', () => undefined);
  stream.on('close', () => peer.close(events.lost()));
  return peer;
}
