import { expect, it } from 'vitest';
import { box, unbox } from '../../../core/keys/cipher.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { coded } from '../protocol/coded.ts';
import { filled } from '../protocol/samples.ts';

const [key, context] = [filled(1), filled(2, 4)];

it.each([0, 100])('opens a box of %i bytes, sealed differently each time', (length) => {
  const [one, other] = [box(filled(7, length), key, context), box(filled(7, length), key, context)];
  expect(unbox(one, key, context)).toEqual(filled(7, length));
  expect(toHex(one)).not.toBe(toHex(other));
});

it('opens nothing that is changed, cut short, moved or under another key', () => {
  const boxed = box(filled(7, 8), key, context);
  const refused = coded('DECRYPTION_FAILED');
  for (const [i, byte] of boxed.entries()) {
    expect(() => unbox(boxed.with(i, byte ^ 1), key, context)).toThrow(refused);
    expect(() => unbox(boxed.subarray(0, i), key, context)).toThrow(refused);
  }
  expect(() => unbox(boxed, key, filled(3, 4))).toThrow(refused);
  expect(() => unbox(boxed, filled(3), context)).toThrow(refused);
});
