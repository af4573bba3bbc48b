import { setImmediate as nextTurn } from 'node:timers/promises';
import Hypercore from 'hypercore';
import { expect, it, onTestFinished, vi } from 'vitest';
import type { Streams } from '../../../core/journal/streams.ts';
import { fromUtf8, toUtf8 } from '../../../core/protocol/bytes.ts';
import { MAX_INLINE_CHUNK_BYTES } from '../../../core/protocol/envelope.ts';
import { coded } from '../protocol/coded.ts';
import { failNextSync, holdNextSync } from './disk.ts';
import { openSite, restart } from './site.ts';

const chunksOf = (letters: string) => [...letters].map(toUtf8);

async function streamOf(letters: string) {
  const site = await openSite();
  const run = await site.create('a');
  await run.streams.write('s', chunksOf(letters));
  return { site, ...run };
}

async function read(streams: Streams, index = 0, limit = 100, name = 's') {
  const { chunks, ...page } = await streams.read(name, index, limit);
  return { ...page, text: chunks.map(fromUtf8).join('') };
}

it('keeps concurrent writes in the order of their calls, and streams apart', async () => {
  const { streams } = await streamOf('');
  await Promise.all(
    [...'abcde'].flatMap((letter) => [
      streams.write('s', chunksOf(letter)),
      streams.write('t', chunksOf('x')),
    ]),
  );
  expect([(await read(streams)).text, (await read(streams, 0, 9, 't')).text]).toEqual(['abcde', 'xxxxx']);
});

it('reads from any index, counting from the end when it is negative', async () => {
  const { streams } = await streamOf('abcde');
  expect(await read(streams, 1, 2)).toEqual({ start: 1, text: 'bc', length: 5, closed: false });
  expect(await read(streams, -2)).toMatchObject({ start: 3, text: 'de' });
  expect(await read(streams, -9)).toMatchObject({ start: 0, text: 'abcde' });
  expect(await read(streams, 9)).toMatchObject({ start: 9, text: '', length: 5 });
  expect(await read(streams, -1, 9, 'unknown')).toEqual({ start: 0, text: '', length: 0, closed: false });
});

it('gives a reader that joins while chunks arrive each later chunk once, in order', async () => {
  const { streams } = await streamOf('ab');
  const writing = Promise.all([
    ...chunksOf('cdefgh').map((chunk) => streams.write('s', [chunk])),
    streams.close('s'),
  ]);
  let text = '';
  for (let page; !page?.closed; await nextTurn()) {
    page = await read(streams, 1 + text.length);
    text += page.text;
  }
  await writing;
  expect(text).toBe('bcdefgh');
});

it('goes on after a restart, closes once, and drops what comes later', async () => {
  const { streams, entries } = await (await restart((await streamOf('ab')).site)).open('a');
  expect(await streams.write('s', chunksOf('c'))).toBe(true);
  await Promise.all([streams.close('s'), streams.close('s')]);
  expect(await streams.write('s', chunksOf('d'))).toBe(false);
  expect(await read(streams)).toMatchObject({ text: 'abc', closed: true });
  expect(entries.slice(1).map(({ op }) => op)).toMatchObject([
    { type: 'stream.open' },
    { type: 'stream.close', length: 3 },
  ]);
});

it('shows a chunk only once it is durable', async () => {
  const { streams } = await streamOf('a');
  const sync = await holdNextSync();
  const writing = streams.write('s', chunksOf('b'));
  await sync.reached;
  expect(await read(streams, -1)).toMatchObject({ text: 'a', length: 1 });
  sync.open();
  await writing;
  expect(await read(streams, -1)).toMatchObject({ text: 'b', length: 2 });
});

it('never shows a chunk whose sync failed, even when its writer tries again', async () => {
  const { streams } = await streamOf('a');
  await failNextSync();
  for (let attempt = 0; attempt < 2; attempt++) {
    await expect(streams.write('s', chunksOf('b'))).rejects.toThrow(coded('STORAGE_FAILED'));
    expect(await read(streams)).toMatchObject({ text: 'a', length: 1 });
  }
});

it('reads the tail without reading any block before it', async () => {
  const { streams } = await streamOf(`${'.'.repeat(200)}yz`);
  const get = vi.spyOn(Hypercore.prototype, 'get');
  onTestFinished(() => get.mockRestore());
  expect((await read(streams, -2)).text).toBe('yz');
  expect(get.mock.calls.map(([index]) => index)).toEqual([200, 201]);
});

it('ends a page at its size limit, whether chunks are inline or blobs', async () => {
  const { streams } = await streamOf('');
  const sizes = [MAX_INLINE_CHUNK_BYTES, 3 * MAX_INLINE_CHUNK_BYTES];
  await streams.write(
    's',
    [...sizes, 1].map((size) => new Uint8Array(size)),
  );
  expect((await streams.read('s', 0, 9)).chunks.map(({ length }) => length)).toEqual(sizes);
});
