import { join } from 'node:path';
import { expect, it } from 'vitest';
import { decodeText, parseJson, readText } from '../../../core/node/user-text.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { SAVED_AS } from './saved-as.ts';

it.each(SAVED_AS)('decodes %s', (_name, save) => {
  for (const text of ['', '7', '{\n"a": "é😀"\n}\n']) expect(decodeText(save(text), 'a')).toBe(text);
});

it('gives the line of bytes in another encoding', () => {
  expect(() => decodeText(Buffer.from('a\r\nb\r\né', 'latin1'), 'in.json')).toThrow(
    coded('TEXT_INVALID', 'in.json:3:'),
  );
});

it('reads a file up to its limit, and no folder', async () => {
  const directory = scratch({ a: '1234' });
  expect(await readText(join(directory, 'a'), 4)).toBe('1234');
  await expect(readText(join(directory, 'a'), 3)).rejects.toThrow(coded('LIMIT_EXCEEDED', '3 bytes'));
  await expect(readText(directory, 4)).rejects.toThrow(coded('FILE_UNREADABLE', directory));
});

it('gives the line and column of a syntax error', () => {
  expect(() => parseJson('{\n "a": 1,\n}', 'in.json')).toThrow(
    coded('JSON_INVALID', /^in.json .* line 3, column 1/),
  );
});

it.each([
  'hunter2',
  '{"password": hunter2}',
  `[${'1,'.repeat(40)} hunter2, ${'1,'.repeat(40)}1]`,
  '"hunter2',
  '{} hunter2',
])('does not quote bad JSON (%#)', (text) => {
  expect(() => parseJson(text, 'The body')).toThrow(coded('JSON_INVALID', /^(?!.*unter)/s));
});

it.each(['9007199254740993', '[-9007199254740993]', '1e999', '["\\\\", 9007199254740993]'])(
  'refuses to round %s',
  (text) => {
    expect(() => parseJson(text, 'a')).toThrow(coded('JSON_INVALID', 'round'));
  },
);

it.each([
  '9007199254740992',
  '0.1',
  '-0',
  '"9007199254740993"',
  '"\\" 9007199254740993"',
  `"${'['.repeat(300)}"`,
])('takes what JavaScript keeps exactly (%#)', (text) => {
  expect(parseJson(text, 'a')).toEqual(JSON.parse(text));
});

it('takes 256 levels of nesting and no more', () => {
  const nested = (depth: number) => '['.repeat(depth) + ']'.repeat(depth);
  expect(parseJson(`[${nested(255)},${nested(255)}]`, 'a')).toHaveLength(2);
  for (const depth of [257, 100_000])
    expect(() => parseJson(nested(depth), 'a')).toThrow(coded('LIMIT_EXCEEDED'));
  // Were it parsed first, it would be refused as invalid.
  expect(() => parseJson('['.repeat(257), 'a')).toThrow(coded('LIMIT_EXCEEDED'));
});
