import { expect, it, onTestFinished, vi } from 'vitest';
import {
  appendBlocks,
  BLOCK_DEADLINE_MS,
  decryptBlock,
  readBlocks,
  readHead,
} from '../../../core/journal/blocks.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { verifyHead } from '../../../core/protocol/head.ts';
import { hasSettled } from '../node/gate.ts';
import { coded } from '../protocol/coded.ts';
import { EXECUTOR, filled, op } from '../protocol/samples.ts';
import { openSite } from './site.ts';

const KEY = filled(9);

async function encryptedCore() {
  const { node, store } = await openSite();
  const core = await store.openCore({ signer: EXECUTOR.publicKey }, KEY);
  node.onClose(() => core.close());
  return core;
}

it('decrypts raw blocks as Hypercore does', async () => {
  const core = await encryptedCore();
  const blocks = [filled(1, 0), filled(2, 1), filled(3, 300)];
  await core.append(blocks, { keyPair: EXECUTOR });
  const raws: Uint8Array[] = [];
  for await (const raw of readBlocks(core, 0, 3, true)) raws.push(raw);
  const openedWith = (key: Uint8Array) => raws.map((raw, i) => toHex(decryptBlock(core.key, key, i, raw)));
  expect(openedWith(filled(0))[2]).not.toBe(toHex(blocks[2]!));
  expect(openedWith(KEY)).toEqual(blocks.map(toHex));
  expect(decryptBlock(core.key, KEY, 0, filled(0, 3))).toHaveLength(0);
});

it('learns from an append the very blocks and head that are stored', async () => {
  const core = await encryptedCore();
  await appendBlocks(core, [filled(1)], EXECUTOR);
  const { raw, head } = await appendBlocks(core, [filled(2), filled(3, 300)], EXECUTOR);
  expect(raw.map(toHex)).toEqual((await Array.fromAsync(readBlocks(core, 1, 3, true))).map(toHex));
  expect(head).toEqual(await readHead(core));
});

it('reads a head that verifies while the core grows', async () => {
  const core = await encryptedCore();
  await core.append([filled(0)], { keyPair: EXECUTOR });
  const appends = Promise.all(
    Array.from({ length: 40 }, (_, i) => core.append([filled(i)], { keyPair: EXECUTOR })),
  );
  do {
    const head = await readHead(core);
    expect(() => verifyHead(core.key, head!)).not.toThrow();
  } while (!(await hasSettled(appends)));
});

it('gives a coded error at its deadline for a block that no peer has', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  journal.append(op.begin());
  await journal.durable();
  await (journal.writer.core as any).clear(1);
  await journal.close();

  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const opening = site.open('a');
  while (vi.getTimerCount() === 0) expect(await hasSettled(opening)).toBe(false);
  vi.advanceTimersByTime(BLOCK_DEADLINE_MS);
  await expect(opening).rejects.toThrow(coded('BLOCK_UNAVAILABLE', 'Block 1 of core'));
  expect(site.node.health.problem).toBeUndefined();
});
