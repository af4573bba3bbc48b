// Parsers that read from a peer as it speaks. Each sample is one side of a real exchange.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex, duplexPair, Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { layoutOf } from '../../core/blobs/infohash.ts';
import { PIECE_BYTES } from '../../core/blobs/merkle.ts';
import { Seed } from '../../core/blobs/wire/seed.ts';
import { Source } from '../../core/blobs/wire/source.ts';
import { upload } from '../../core/blobs/wire/upload.ts';
import { timersIn } from '../../core/journal/horizon/bee-reader.ts';
import { blocksFor } from '../../core/journal/horizon/bee-writer.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { rpcOverStream } from '../../core/node/rpc-stream.ts';
import { HANDLE_BYTES } from '../../core/protocol/timer.ts';
import type { Target } from './fuzz.ts';

const PATIENCE_MS = 60_000;
const BETWEEN_BLOCKS = '\n--\n';

/** A peer that says `input` a little at a time, whatever it is told, and hangs up. */
function reciting(input: Buffer) {
  const socket = new Duplex({ read: () => undefined, write: (_chunk, _encoding, done) => done() });
  void (async () => {
    for (let at = 0; at < input.length && !socket.destroyed;) {
      await nextTurn();
      socket.push(input.subarray(at, (at += at < 1000 ? 16 : 8192)));
    }
    await nextTurn();
    socket.push(null);
  })();
  return socket;
}

/** What each end of one connection has heard by the time that `talk` is done. */
async function overheard(talk: (left: Duplex, right: Duplex) => Promise<unknown>) {
  const ends = duplexPair();
  const heard = ends.map((): Buffer[] => []);
  ends.forEach((end, at) => end.on('data', (chunk) => heard[at]!.push(Buffer.from(chunk))));
  await talk(...ends);
  for (const end of ends) end.destroy();
  return heard.map((chunks) => Buffer.concat(chunks)) as [Buffer, Buffer];
}

async function bitTorrent(folder: string): Promise<Target[]> {
  const [file, content] = [join(folder, 'blob'), Buffer.alloc(PIECE_BYTES + 10, 'two pieces')];
  writeFileSync(file, content);
  const layout = await layoutOf(Readable.from([content]));
  const serve = (socket: Duplex) =>
    upload(
      socket,
      () => Seed.open(file, layout),
      () => undefined,
    );
  async function fetchLastPiece(socket: Duplex) {
    const source = new Source(socket, layout.infohash, PATIENCE_MS);
    const told = await source.layout();
    await source.until(() => source.offers(1));
    return Buffer.from((await source.piece(told, 1, new Uint8Array(10)))!).toString();
  }
  const [bySeeder, byFetcher] = await overheard((left, right) => (void serve(left), fetchLastPiece(right)));
  return [
    {
      name: 'BitTorrent, from a downloader',
      samples: [bySeeder],
      parse: async (input) => (await serve(reciting(input))).message === 'it hung up' || undefined,
    },
    {
      name: 'BitTorrent, from a seeder',
      samples: [byFetcher],
      // Whatever goes wrong, a download turns to its next peer.
      parse: (input) => fetchLastPiece(reciting(input)).catch(() => undefined),
      isSealed: true,
    },
  ];
}

async function rpc(): Promise<Target> {
  const open = (stream: Duplex, onMalformed = () => undefined) =>
    rpcOverStream(
      stream,
      (method, params) => (method === 'echo' ? Promise.resolve(params) : Promise.reject(new Error('No.'))),
      {
        lost: () => new FreeholdError('HOST_UNREACHABLE', 'Gone.'),
        onMalformed,
      },
    );
  const samples = await overheard((left, right) => {
    const [caller] = [open(left), open(right)];
    return Promise.allSettled([
      caller!.call('echo', { at: new Date(0), list: [1] }),
      caller!.call('other', 0, AbortSignal.abort()),
    ]);
  });
  const parse = (input: Buffer) =>
    new Promise((resolve) => {
      const socket = reciting(input).on('close', () => resolve(true));
      const peer = open(socket, () => void resolve(undefined));
      for (const method of ['first', 'second']) peer.call(method, null).catch(() => undefined);
    });
  return { name: 'calls between a World and its executor', samples, parse };
}

async function horizon(): Promise<Target> {
  const logOf = (blocks: Uint8Array[]) => ({
    length: blocks.length,
    block: async (index: number) => blocks[index]!,
  });
  const timers = Array.from({ length: 40 }, (_, at) => ({
    dueAtMs: at,
    handle: Buffer.alloc(HANDLE_BYTES, at),
  }));
  const { blocks } = await blocksFor(
    logOf([]),
    timers.map((timer) => ({ timer, isSet: true })),
  );
  return {
    name: 'horizon',
    samples: [
      Buffer.from(
        blocks.map((block) => Buffer.from(block).toString('latin1')).join(BETWEEN_BLOCKS),
        'latin1',
      ),
    ],
    parse(input) {
      const given = input
        .toString('latin1')
        .split(BETWEEN_BLOCKS)
        .map((block) => Buffer.from(block, 'latin1'));
      return Array.fromAsync(timersIn(logOf(given), timers[3]!, 1000));
    },
  };
}

export const conversationTargets = async (folder: string) => [
  ...(await bitTorrent(folder)),
  await rpc(),
  await horizon(),
];
