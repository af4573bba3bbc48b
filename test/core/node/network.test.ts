import { expect, test } from 'vitest';
import { addressToDial, mayDial } from '../../../core/node/network.ts';
import { coded } from '../protocol/coded.ts';

// These are verdicts on addresses. Nothing here opens a socket.
test.each(['127.0.0.1', '10.1.2.3', '172.31.0.1', '192.168.0.1', '::1', 'fd00::1'])(
  '%s is on the private network',
  (address) => {
    expect(mayDial('private', address)).toBe(true);
  },
);

test.each(['192.0.2.1', '172.32.0.1', '169.254.0.1', '2001:db8::1', '::ffff:192.0.2.1'])(
  '%s needs the public one',
  async (address) => {
    await expect(addressToDial('private', address)).rejects.toThrow(
      coded('CONFIG_INVALID', 'network = "public"'),
    );
    expect(await addressToDial('public', address)).toBe(address);
  },
);

test('a name is judged by its address', async () => {
  expect(mayDial('public', 'localhost')).toBe(false);
  expect(await addressToDial('private', 'localhost')).toBe('127.0.0.1');
});
