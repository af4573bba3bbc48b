import type { Duplex } from 'node:stream';
import { encodeInfo } from '../infohash.ts';
import { LEAF_BYTES, PIECE_BYTES, pieceCount } from '../merkle.ts';
import { METADATA, PeerWire } from './peer-wire.ts';
import type { Seed } from './seed.ts';

/** What a peer may have asked for and not yet got. */
export const MAX_QUEUED_REQUESTS = 2048;
const HANDSHAKE_DEADLINE_MS = 10_000;
const IDLE_DEADLINE_MS = 120_000;

/** Opens the object whose infohash begins with these hexadecimal digits, if it may be served. */
export type FindSeed = (shortInfohash: string) => Promise<Seed | undefined>;

/** Serves one peer that has dialled in, one answer at a time. Resolves with the reason why it left. */
export async function upload(
  socket: Duplex,
  find: FindSeed,
  onSent: (bytes: number) => void,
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

  async function greet(shortInfohash: string): Promise<void> {
    clearTimeout(deadline);
    deadline = setTimeout(() => peer.close(new Error('it was idle')), IDLE_DEADLINE_MS);
    seed = await find(shortInfohash);
    if (!seed) throw new Error('it asked for a blob that is not shared');
    wire.extendedHandshake = { metadata_size: encodeInfo(seed.layout).length, reqq: MAX_QUEUED_REQUESTS / 2 };
    peer.handshake(seed.layout.infohash);
    wire.bitfield(allOf(pieceCount(seed.layout.size)));
    wire.unchoke();
  }

  wire.on('handshake', (shortInfohash) => {
    queue = greet(shortInfohash).catch((error: Error) => peer.close(error));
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
