import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { serialiseJson } from '../../../core/engine/json-values.ts';
import { sameValue } from '../../../core/engine/same-value.ts';

const errorAt = (stack: string, message = 'no') => Object.assign(new TypeError(message), { stack });
const compare = async (a: unknown, b: unknown) =>
  sameValue(await serialiseJson([a]), await serialiseJson([b]));

test.each([
  ['the stacks of errors', { error: errorAt('here') }, { error: errorAt('there') }],
  ['a stack that repeats another string', ['here', errorAt('here')], ['here', errorAt('there')]],
  ["the host's port", 'see http://localhost:3000/hook', 'see http://localhost:41234/hook'],
])('values are the same whatever %s', async (_, a, b) => expect(await compare(a, b)).toBe(true));

test.each([
  ['the message of an error', errorAt('here', 'one'), errorAt('here', 'two')],
  ['a field that is merely called stack', { stack: 'here' }, { stack: 'there' }],
  ['the path of a URL', 'http://localhost:1/a', 'http://localhost:2/b'],
  ['the port of another host', 'http://billing:1/', 'http://billing:2/'],
  ['the order of fields', { a: 1, b: 2 }, { b: 2, a: 1 }],
  ['a last digit', 0.1 + 0.2, 0.3],
  ['a type', new Set([1]), [1]],
  ['a length', [1], [1, 1]],
  ['NaN and undefined', NaN, undefined],
])('values differ by %s', async (_, a, b) => expect(await compare(a, b)).toBe(false));

test('compression makes no difference, cycles end, and other formats are compared as bytes', () => {
  const cyclic = (port: number) => Buffer.from(`devl[[0,1],"http://localhost:${port}"]`);
  expect(sameValue(cyclic(1), Buffer.concat([Buffer.from('gzip'), gzipSync(cyclic(2))]))).toBe(true);
  expect(sameValue(Buffer.from('abcd1'), Buffer.from('abcd2'))).toBe(false);
  expect(sameValue(cyclic(1), undefined)).toBe(false);
});
