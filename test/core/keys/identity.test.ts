import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { loadNodeKeys } from '../../../core/keys/identity.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { scratch } from '../../support/scratch.ts';
import { testNode } from '../node/test-node.ts';
import { coded } from '../protocol/coded.ts';

const dataWith = async (files: Record<string, string> = {}) =>
  (await testNode(scratch({ 'format.json': '{"format":1}', ...files }))).data;

it('is made once, for its owner alone, with a key for each purpose and node', async () => {
  const data = await dataWith();
  const identities = [await loadNodeKeys(data), await loadNodeKeys(await dataWith())];
  expect((await loadNodeKeys(data)).keyPair).toEqual(identities[0]!.keyPair);
  expect(statSync(join(data.path, 'keys/node')).mode & 0o777).toBe(0o600);
  const keys = identities.flatMap((each) => [
    each.keyPair.publicKey,
    each.storeKey,
    each.writer.keyPair.publicKey,
    each.derive('admission'),
  ]);
  expect(new Set(keys.map(toHex)).size).toBe(8);
});

it('is not made anew beside a store that needs the lost one', async () => {
  const data = await dataWith({ 'store/db': '' });
  await expect(loadNodeKeys(data)).rejects.toThrow(coded('DATA_INVALID', 'keys/node is missing'));
  expect(existsSync(join(data.path, 'keys/node'))).toBe(false);
});

it.each(['', 'ab'.repeat(31), 'zz'.repeat(32)])('refuses a damaged key (%#)', async (text) => {
  await expect(loadNodeKeys(await dataWith({ 'keys/node': text }))).rejects.toThrow(
    coded('DATA_INVALID', 'keys/node is damaged'),
  );
});
