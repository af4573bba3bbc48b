import { createRequire } from 'node:module';
import fc from 'fast-check';
import Hyperbee from 'hyperbee';
import Hypercore from 'hypercore';
import { expect, it, onTestFinished } from 'vitest';
import type { Disk } from '../../../../core/journal/disk.ts';
import { Horizons } from '../../../../core/journal/horizon/horizons.ts';
import { toHex } from '../../../../core/protocol/bytes.ts';
import { signHead } from '../../../../core/protocol/head.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';
import {
  compareTimers,
  DAY_MS,
  justBefore,
  nameOfTimer,
  type Timer,
} from '../../../../core/protocol/timer.ts';
import { TreeHasher } from '../../../../core/protocol/tree.ts';
import { memoryDisk } from '../../../support/memory-disk.ts';
import { scratch } from '../../../support/scratch.ts';
import { coded } from '../../protocol/coded.ts';
import { filled } from '../../protocol/samples.ts';

const { Header, Node, YoloIndex } = createRequire(import.meta.url)('hyperbee/lib/messages.js');

const [A, B] = [toHex(filled(1)), toHex(filled(2))];
const timerAt = (dueAtMs: number): Timer => ({ dueAtMs, handle: Buffer.alloc(16, 1 + (dueAtMs % 255)) });
const set = (...times: number[]) => times.map((time) => ({ timer: timerAt(time), isSet: true }));
const clear = (...times: number[]) => times.map((time) => ({ timer: timerAt(time), isSet: false }));
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);
const everything = { after: null, untilMs: Infinity, limit: 10_000 };
const timesIn = async (horizons: Horizons) =>
  (await horizons.read(everything)).timers.map(({ dueAtMs }) => dueAtMs);

/** As an executor sends them to a witness. */
async function copy(from: Horizons, to: Horizons, start = 0) {
  for (const shard of from.shardsOf(A)) {
    for (let at = start; at < shard.length;) {
      const page = (await from.page(shard, at))!;
      if (!(await to.take(A, shard.day, page, shard.pending))) return false;
      at = page.head.length;
    }
  }
  return true;
}

it('lists what a sorted set would, after any changes, a restart and a copy', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.array(fc.tuple(fc.nat(60), fc.boolean()), { maxLength: 60, size: 'max' }), {
        maxLength: 5,
      }),
      fc.tuple(fc.nat(60), fc.nat(60), fc.integer({ min: 1, max: 30 })),
      async (batches, [from, until, limit]) => {
        const [disk, model, step] = [memoryDisk(), new Map<string, Timer>(), DAY_MS / 25];
        for (const batch of batches) {
          const changes = batch.map(([at, isSet]) => ({ timer: timerAt(at * step), isSet }));
          await (await Horizons.open(disk)).write(A, changes);
          for (const { timer, isSet } of changes)
            if (isSet) model.set(nameOfTimer(timer), timer);
            else model.delete(nameOfTimer(timer));
        }
        const held = await Horizons.open(memoryDisk());
        await copy(await Horizons.open(disk), held);
        const later = [...model.values()].sort(compareTimers).filter(({ dueAtMs }) => dueAtMs >= from * step);
        const wanted = later.filter(({ dueAtMs }) => dueAtMs <= until * step);
        const reading = await held.read({ after: justBefore(from * step), untilMs: until * step, limit });
        expect(reading.timers.map(nameOfTimer)).toEqual(wanted.slice(0, limit).map(nameOfTimer));
        expect(reading).toMatchObject({ pending: model.size, fault: null });
        if (wanted.length < limit) expect(reading.laterAtMs).toBe(later[wanted.length]?.dueAtMs ?? null);
      },
    ),
    { numRuns: 30 },
  ));

it('writes the very blocks and head of a Hyperbee on a Hypercore', async () => {
  const horizons = await Horizons.open(memoryDisk());
  await horizons.write(A, set(...upTo(50)));
  await horizons.write(A, clear(0, 7, 30));
  const [shard] = horizons.shardsOf(A);
  const page = (await horizons.page(shard!, 0))!;

  const core: any = new (Hypercore as any)(scratch(), { keyPair: keyPairFromSeed((shard as any).seed) });
  await core.append(page.blocks.map(({ raw }) => raw));
  const bee: any = new (Hyperbee as any)(core);
  onTestFinished(() => bee.close());
  expect(toHex(await core.treeHash())).toBe(toHex(page.head.treeHash));
  const times = [];
  for await (const { key } of bee.createReadStream()) times.push(Number(key.readBigUInt64BE()));
  expect(times).toEqual(upTo(50).filter((time) => ![0, 7, 30].includes(time)));
});

it('reads a stretch of a large horizon from a few of its blocks', async () => {
  const disk = memoryDisk();
  await (await Horizons.open(disk)).write(A, set(...upTo(3000).map((index) => index * 60_000)));
  let reads = 0;
  const counting: Disk = {
    ...disk,
    table(name, codec) {
      const table = disk.table(name, codec);
      return { ...table, get: (key) => (reads++, table.get(key)) };
    },
  };
  const { timers } = await (
    await Horizons.open(counting)
  ).read({ after: justBefore(600_000), untilMs: 840_000, limit: 1024 });
  expect(timers).toHaveLength(5);
  expect(reads).toBeLessThan(30);
});

it('deletes a shard with its last timer, whenever a crash interrupts that', async () => {
  // The first two writes are of one tick, and so atomic.
  for (let keeps = 2, isWhole = false; !isWhole; keeps++) {
    const disk = memoryDisk();
    const horizons = await Horizons.open(disk);
    await horizons.write(A, set(1, 2, 3));
    disk.keeps = keeps;
    await horizons.write(A, clear(1, 2, 3));
    isWhole = disk.keeps >= 0;
    disk.keeps = Infinity;
    await (await Horizons.open(disk)).write(A, clear(1, 2, 3));
    expect(disk.rows()).toBe(0);
  }
});

it('follows an executor that was restored from a backup', async () => {
  const [disk, held] = [memoryDisk(), await Horizons.open(memoryDisk())];
  const original = await Horizons.open(disk);
  await original.write(A, set(1, 2));
  const restored = await Horizons.open(disk.clone());
  const { length } = restored.shardsOf(A)[0]!;
  await original.write(A, set(3));
  await copy(original, held);
  expect(await timesIn(held)).toEqual([1, 2, 3]);

  await restored.write(A, set(4));
  expect(await copy(restored, held, length)).toBe(true);
  expect(await timesIn(held)).toEqual([1, 2, 4]);
});

function pageOf(blocks: Uint8Array[]) {
  const tree = new TreeHasher();
  for (const raw of blocks) tree.add(raw);
  const head = signHead({ length: tree.length, treeHash: tree.hash() }, keyPairFromSeed(filled(9)));
  return { head, blocks: blocks.map((raw) => ({ raw, blobs: [] })) };
}

const keyAt = (dueAtMs: number) =>
  Buffer.from(dueAtMs.toString(16).padStart(16, '0') + '01'.repeat(16), 'hex');
const entry = (key: Buffer, keys: number[], children: number[] = [], value = Buffer.of(1)) =>
  Node.encode({ key, value, index: YoloIndex.encode({ levels: [{ keys, children }] }) });

it.each([
  ['bytes that are no Hyperbee', [Buffer.from('noise')], "not Hyperbee's"],
  ['a length without end', [Buffer.alloc(200, 0x80)], "not Hyperbee's"],
  ['a node that is its own child', [entry(keyAt(5), [1], [1, 0, 1, 0])], 'not a tree'],
  ['a child beyond its end', [entry(keyAt(5), [1], [7, 0, 7, 0])], 'past its end'],
  ['a key that is no timer', [entry(Buffer.from('key'), [1])], 'not a time'],
  ['an entry of a later format', [entry(keyAt(5), [1], [], Buffer.of(2))], 'format'],
  ['a timer of another day', [entry(keyAt(2 * DAY_MS), [1])], 'another day'],
  ['one timer twice', [entry(keyAt(5), [1, 1])], 'out of order'],
])("says what is wrong with a shard that has %s, and reads the others'", async (_, blocks, reason) => {
  const horizons = await Horizons.open(memoryDisk());
  await horizons.take(B, 0, pageOf([Header.encode({ protocol: 'hyperbee' }), ...blocks]), 1);
  await horizons.write(A, set(9));
  for (const after of [null, justBefore(0)]) {
    const { timers, fault } = await horizons.read({ ...everything, after });
    expect(fault).toMatch(reason);
    expect(timers.at(-1)).toMatchObject({ dueAtMs: 9 });
  }
});

it('refuses blocks that are too large, or not the ones that were signed', async () => {
  const horizons = await Horizons.open(memoryDisk());
  await expect(horizons.take(A, 0, pageOf([Buffer.alloc(9000)]), 1)).rejects.toEqual(coded('LIMIT_EXCEEDED'));
  const forged = { ...pageOf([Buffer.of(1)]), blocks: pageOf([Buffer.of(2)]).blocks };
  await expect(horizons.take(A, 0, forged, 1)).rejects.toEqual(coded('PROOF_INVALID'));
});
