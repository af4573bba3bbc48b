import type { Duplex } from 'node:stream';
import { fromHex } from '../../protocol/bytes.ts';
import { encodeInfo } from '../infohash.ts';
import { LEAF_BYTES, PIECE_BYTES, pieceCount } from '../merkle.ts';
import { METADATA, PeerWire } from './peer-wire.ts';
import type { Seed } from './seed.ts';

/** What a peer may have asked for and not yet got. */
export const MAX_QUEUED_REQUESTS = 2048;
const HANDSHAKE_DEADLINE_MS = 10_000;
const IDLE_DEADLINE_MS = 120_000;

/** Opens the object whose infohash begins with these hexadecimal digits, if it may be served. */
export type FindSeed = (infohash: string) => Promise<Seed | undefined>;

/**
 * Serves one peer that has dialled in, one answer at a time. Resolves with the reason why it left.
 * A member is sent at once what it is sure to ask for, so a blob of one piece takes one round trip.
 */
export async function upload(
  socket: Duplex,
  find: FindSeed,
  onSent: (bytes: number) => void,
  amongMembers = false,
): Promise<Error> {
  const peer = new PeerWire(socket);
  const { wire } = peer;
  let deadline = setTimeout(() => peer.close(new Error('it sent no handshake')), HANDSHAKE_DEADLINE_MS);
  let seed: Seed | undefined;
  let queue = Promise.resolve();
  let queued = 0;

  /** Each answer waits for the socket, so a peer that does not read costs one piece of memory. */
  function answer(task: (from: Seed) => Promise<void> | void): void {
    if (++queued > MAX_QUEUED_REQUESTS)
      return peer.close(new Error(`it has over ${MAX_QUEUED_REQUESTS} requests waiting`));
    queue = queue
      .then(async () => {
        await peer.drained();
        if (seed && !peer.closedBy) await task(seed);
        queued--;
        deadline.refresh();
      })
      .catch((error: Error) => peer.close(error));
  }

  async function greet(infohash: string): Promise<void> {
    clearTimeout(deadline);
    deadline = setTimeout(() => peer.close(new Error('it was idle')), IDLE_DEADLINE_MS);
    seed = await find(infohash);
    if (!seed) return refuse(infohash);
    const { size } = seed.layout;
    const onlyPiece = amongMembers && size <= PIECE_BYTES ? await seed.read(0, size) : undefined;
    wire.extendedHandshake = { metadata_size: encodeInfo(seed.layout).length, reqq: MAX_QUEUED_REQUESTS / 2 };
    peer.handshake(seed.layout.infohash);
    wire.bitfield(allOf(pieceCount(size)));
    wire.unchoke();
    if (onlyPiece) {
      // Ahead of the metadata, so that whoever has that knows that no more blocks are coming.
      peer.volunteerPiece(onlyPiece);
      onSent(size);
    }
    if (amongMembers) peer.volunteerMetadata(encodeInfo(seed.layout));
  }

  /** A member is told, and hangs up itself: it could not tell our hanging up from a broken connection. */
  function refuse(infohash: string): void {
    if (!amongMembers) throw new Error('it asked for a blob that is not shared');
    peer.handshake(fromHex(infohash));
    peer.volunteerMetadata();
  }

  peer.onHandshake(amongMembers, (infohash) => {
    queue = greet(infohash).catch((error: Error) => peer.close(error));
  });
  wire.on('request', (index, offset, length, respond) =>
    answer(async (from) => {
      const isInside =
        index >= 0 && index < pieceCount(from.layout.size) && offset >= 0 && offset + length <= PIECE_BYTES;
      if (!isInside || length <= 0 || length > LEAF_BYTES)
        throw new Error('it asked for a block that does not exist');
      respond(null, (await from.piece(index)).subarray(offset, offset + length));
      onSent(length);
    }),
  );
  peer.on('hashRequest', (range) =>
    answer(async (from) => {
      const hashes = await from.hashes(range);
      peer.sendHashMessage(hashes ? 'hashes' : 'reject', range, hashes);
    }),
  );
  peer.on('metadata', ({ type, piece }) => {
    if (type !== METADATA.request) return;
    answer(({ layout }) => {
      const info = Uint8Array.from(encodeInfo(layout));
      if (piece === 0) peer.sendMetadata({ msg_type: METADATA.data, piece, total_size: info.length }, info);
      else peer.sendMetadata({ msg_type: METADATA.reject, piece });
    });
  });

  const reason = await new Promise<Error>((resolve) => peer.once('close', resolve));
  await queue;
  clearTimeout(deadline);
  await seed?.close();
  return reason;
}

/** A bitfield with every piece. Peers insist that the spare bits be clear. */
function allOf(pieces: number): Uint8Array {
  const bits = new Uint8Array(Math.ceil(pieces / 8)).fill(0xff);
  if (pieces % 8 !== 0) bits[bits.length - 1] = 0xff00 >> (pieces % 8);
  return bits;
}
