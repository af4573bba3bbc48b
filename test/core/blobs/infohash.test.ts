import { expect, it } from 'vitest';
import { infohashOf } from '../../../core/blobs/infohash.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { coded } from '../protocol/coded.ts';

// Computed by libtorrent 2.0.8. Byte i of each payload is i mod 251.
it.each([
  [1, '03ae0ec6b74663ed8f38833762969f4ed60828acc6fcbcea6846282c0b2fbe6c'],
  [16384, '56c9b6cea7e8d1a489cc458486fe2c1dd3961e3329509332a5c57baea484819d'],
  [16385, 'f2bfb9eb70e0d95dd3e0c3c0c8718d8ce78e799c585b193a16b5811d0c2e40b9'],
  [262144, '850e838be1354d7ddff28cddd26c8180f34fd0e90eaf5304f61097337bb4ebf1'],
  [262145, 'c226d0dea526f6a32fa88f3df5995f8c105df565094f8c65a1a8f2b0cd880214'],
  [5000000, '5b4ec731f79e7e1696817c39c49044bbcc5e72dbcac5ed221291d98c5e946ee4'],
])('gives %i bytes the infohash that libtorrent does', (size, infohash) => {
  const period = Uint8Array.from({ length: 251 }, (_, i) => i);
  expect(toHex(infohashOf(Buffer.alloc(size, period)))).toBe(infohash);
});

it('gives an empty payload none', () => {
  expect(() => infohashOf(new Uint8Array(0))).toThrow(coded('REQUEST_INVALID'));
});
