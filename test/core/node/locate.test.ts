import { expect, it } from 'vitest';
import { locate } from '../../../core/node/locate.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { testNode } from './test-node.ts';

const url = 'http://127.0.0.1:1';

it("finds a directory's owner only while it lives and listens", async () => {
  const node = await testNode();
  const target = { data: node.data.path };
  await expect(locate(target)).rejects.toThrow(coded('EXECUTOR_UNREACHABLE'));
  await node.data.announce(url);
  expect(await locate(target)).toEqual({ url, token: node.apiToken });
  await node.close();
  expect(await locate(target)).toBeUndefined();
});

it('takes a URL with a token, and says what is wrong otherwise', async () => {
  const data = scratch();
  expect(await locate({ data, url: `${url}/`, token: 't' })).toEqual({ url, token: 't' });
  await expect(locate({ data, url })).rejects.toThrow(coded('UNAUTHORIZED', 'FREEHOLD_TOKEN'));
  await expect(locate({ data, url: 'localhost:1', token: 't' })).rejects.toThrow(coded('USAGE'));
});
