import { dehydrateStepReturnValue } from '@workflow/core/serialization';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { serialiseJson, showAsJson, showChunkAsJson } from '../../../core/engine/json-values.ts';

test('JSON comes back as it went in', async () => {
  const json = fc.json({ stringUnit: 'grapheme' }).filter((text) => !text.includes('"__proto__"'));
  await fc.assert(
    fc.asyncProperty(json, async (text) => {
      expect(showAsJson(await serialiseJson(JSON.parse(text)))).toEqual(JSON.parse(text));
    }),
    { seed: 1 },
  );
});

test.each(['[{"__proto__":1}]', '{"a":["\\ud800"]}', '{"\\udc00":1}'])(
  '%s is refused, since it would not come back',
  async (text) => {
    await expect(serialiseJson(JSON.parse(text))).rejects.toMatchObject({ code: 'JSON_INVALID' });
  },
);

const circular: Record<string, unknown> = {};
circular.self = circular;
const twice = { a: 1 };

test.each([
  [undefined, null],
  [10n ** 20n, '100000000000000000000'],
  [NaN, 'NaN'],
  [new Date(0), '1970-01-01T00:00:00.000Z'],
  [new Map([['k', new Set([1])]]), [['k', [1]]]],
  [new Uint8Array([1, 2, 3]), 'AQID'],
  [new TypeError('outer', { cause: 'inner' }), { name: 'TypeError', message: 'outer', cause: 'inner' }],
  [circular, { self: '[circular]' }],
  [
    [twice, twice],
    [twice, twice],
  ],
])('%o is shown in the nearest form that JSON has', async (value, shown) => {
  expect(showAsJson(await dehydrateStepReturnValue(value, 'wrun_1', undefined))).toEqual(shown);
});

test('a framed chunk is shown as its value, and any other as bytes', async () => {
  const value = await serialiseJson({ n: 1 });
  expect(showChunkAsJson(Buffer.concat([Buffer.of(0, 0, 0, value.length), value]))).toEqual({ n: 1 });
  expect(showChunkAsJson(Buffer.from('raw text'))).toBe(btoa('raw text'));
  // These begin as a frame does, by chance.
  expect(showChunkAsJson(Buffer.of(0, 0, 0, 1, 9))).toBe('AAAAAQk=');
  expect(showChunkAsJson(Buffer.of(0, 0, 0, 0))).toBe('AAAAAA==');
});
