import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Rig } from '../../../support/executor-rig.ts';
import { bytes, creation, HandRun, newRunId, textOf } from '../../../support/hand-run.ts';

const rig = new Rig();
beforeAll(() => rig.start());
afterAll(() => rig.remove());

const numbers = (count: number) => Array.from({ length: count }, (_, index) => String(index));
const readAll = (stream: ReadableStream<Uint8Array>) => Array.fromAsync(stream, textOf);

async function written(chunks: (string | Uint8Array)[]) {
  const { id } = await HandRun.running(rig);
  await rig.world.streams.writeMulti!(id, 'out', chunks);
  return id;
}

test('chunks keep their bounds and their order, also across a restart', async () => {
  const id = await written(['text', '', bytes('a larger buffer').subarray(2, 8)]);
  await rig.restart();
  await rig.world.streams.write(id, 'out', 'more');
  await rig.world.streams.close(id, 'out');
  expect(await readAll(await rig.world.streams.get(id, 'out'))).toEqual(['text', '', 'larger', 'more']);
});

test('more chunks than fit one call or one page all arrive', async () => {
  const id = await written(numbers(1100));
  await rig.world.streams.close(id, 'out');
  expect(await readAll(await rig.world.streams.get(id, 'out'))).toEqual(numbers(1100));
});

test('readers that join at any index while chunks arrive get each later chunk once, in order', async () => {
  const { streams } = rig.world;
  const { id } = await HandRun.running(rig);
  const readers: { from: number; got: Promise<string[]> }[] = [];
  for (let index = 0; index < 20; index++) {
    const writing = streams.write(id, 'out', String(index));
    for (const from of [0, index, index + 3])
      readers.push({ from, got: streams.get(id, 'out', from).then(readAll) });
    await writing;
  }
  await streams.close(id, 'out');
  for (const { from, got } of readers) expect(await got).toEqual(numbers(20).slice(from));
});

test.each([
  [-2, ['3', '4', 'later']],
  [-9, [...numbers(5), 'later']],
])('the index %i counts from the end as it was when the reader joined', async (index, expected) => {
  const id = await written(numbers(5));
  const stream = await rig.world.streams.get(id, 'out', index);
  await rig.world.streams.write(id, 'out', 'later');
  await rig.world.streams.close(id, 'out');
  expect(await readAll(stream)).toEqual(expected);
});

test('reading the tail opens none of the chunks before it', async () => {
  const id = await written([new Uint8Array(2 * 1024 * 1024), 'tail']);
  await rig.world.streams.close(id, 'out');
  // A chunk of that size is kept as a blob.
  for (const name of readdirSync(join(rig.data, 'blobs')))
    rmSync(join(rig.data, 'blobs', name), { recursive: true });
  expect(await readAll(await rig.world.streams.get(id, 'out', -1))).toEqual(['tail']);
  await expect(rig.world.streams.getChunks(id, 'out')).rejects.toMatchObject({ code: 'BLOB_UNAVAILABLE' });
});

test('getChunks pages through a snapshot, and getInfo gives the tail', async () => {
  const { streams } = rig.world;
  const id = await written(numbers(3));
  expect(await streams.getInfo(id, 'unwritten')).toEqual({ tailIndex: -1, done: false });
  expect(await streams.getInfo(id, 'out')).toEqual({ tailIndex: 2, done: false });
  await streams.close(id, 'out');
  expect(await streams.getInfo(id, 'out')).toEqual({ tailIndex: 2, done: true });

  const first = await streams.getChunks(id, 'out', { limit: 2 });
  expect(first).toMatchObject({ data: [{ index: 0 }, { index: 1 }], hasMore: true, done: false });
  expect(await streams.getChunks(id, 'out', { cursor: first.cursor! })).toEqual({
    data: [{ index: 2, data: bytes('2') }],
    cursor: null,
    hasMore: false,
    done: true,
  });
});

test('a closed stream may be closed again, and drops what a repeated step writes to it', async () => {
  const { streams } = rig.world;
  const id = await written(['kept']);
  await streams.close(id, 'out');
  await streams.write(id, 'out', 'dropped');
  await streams.close(id, 'out');
  expect(await readAll(await streams.get(id, 'out'))).toEqual(['kept']);
});

test('a run lists its own streams, and may finish them after it has ended', async () => {
  const { streams } = rig.world;
  await written(['of another run']);
  const run = await HandRun.running(rig);
  await streams.write(run.id, 'first', 'x');
  await run.complete();
  await streams.close(run.id, 'empty');
  expect(await streams.list(run.id)).toEqual(['first', 'empty']);
  expect(await readAll(await streams.get(run.id, 'empty'))).toEqual([]);
});

test('a write waits for a run that is about to be created', async () => {
  const run = new HandRun(rig);
  const writing = rig.world.streams.write(run.id, 'argument', 'early');
  await expect(run.get()).rejects.toThrow();
  await run.write(creation());
  await writing;
  expect(await rig.world.streams.getInfo(run.id, 'argument')).toEqual({ tailIndex: 0, done: false });
});

test('a reader that waits can be cancelled', async () => {
  const reader = (await rig.world.streams.get(await written([]), 'out')).getReader();
  const reading = reader.read();
  await reader.cancel();
  expect(await reading).toEqual({ done: true, value: undefined });
});

test('reading from a run that does not exist fails', async () => {
  await expect(rig.world.streams.get(newRunId(), 'out').then(readAll)).rejects.toMatchObject({
    name: 'WorkflowRunNotFoundError',
  });
});
