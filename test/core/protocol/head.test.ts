import Corestore from 'corestore';
import { expect, it, onTestFinished } from 'vitest';
import { readHead } from '../../../core/journal/blocks.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { coreKeyOf, verifyHead } from '../../../core/protocol/head.ts';
import { TreeHasher } from '../../../core/protocol/tree.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from './coded.ts';
import { EXECUTOR, filled } from './samples.ts';

/** A core whose key Hypercore derives by itself. */
async function realCore() {
  const store: any = new Corestore(scratch(), { allowBackup: true });
  onTestFinished(() => store.close());
  const core = store.get({ keyPair: EXECUTOR });
  await core.ready();
  return core;
}

it("derives a core's key as Hypercore does", async () => {
  expect(toHex(coreKeyOf(EXECUTOR.publicKey))).toBe(toHex((await realCore()).key));
});

it("agrees with Hypercore's tree hash and signature at every length", async () => {
  const core = await realCore();
  const tree = new TreeHasher();
  expect(toHex(tree.hash())).toBe(toHex(await core.treeHash(0)));
  expect(await readHead(core)).toBeNull();
  for (let i = 0; i < 34; i++) {
    await core.append(filled(i, i));
    tree.add(filled(i, i));
    const head = (await readHead(core))!;
    expect([head.length, toHex(head.treeHash), toHex(await core.treeHash())]).toEqual([
      i + 1,
      toHex(tree.hash()),
      toHex(tree.hash()),
    ]);
    verifyHead(core.key, head);
  }
});

it('verifies the head of a fork, and no head with a field changed', async () => {
  const core = await realCore();
  await core.append([filled(1), filled(2), filled(3)]);
  await core.truncate(2);
  const head = (await readHead(core))!;
  expect(head).toMatchObject({ fork: 1, length: 2 });
  verifyHead(core.key, head);
  for (const change of [
    { fork: 0 },
    { length: 3 },
    { treeHash: filled(0) },
    { signer: filled(0) },
    { signature: filled(0, 64) },
  ]) {
    expect(() => verifyHead(core.key, { ...head, ...change })).toThrow(coded('SIGNATURE_INVALID'));
  }
  expect(() => verifyHead(filled(0), head)).toThrow(coded('SIGNATURE_INVALID'));
});
