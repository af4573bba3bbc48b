import { expect, test } from 'vitest';
import { formatMagnet, parseMagnet } from '../../../core/blobs/magnet.ts';
import { fromHex } from '../../../core/protocol/bytes.ts';
import { coded } from '../protocol/coded.ts';

const HEX = 'ab'.repeat(32);
const infohash = fromHex(HEX);

test('reads the links that it writes', () => {
  const magnet = {
    infohash,
    peers: [
      { host: '127.0.0.1', port: 1 },
      { host: '::1', port: 65_535 },
    ],
  };
  expect(parseMagnet(formatMagnet(magnet))).toEqual(magnet);
});

test.each([
  HEX,
  HEX.toUpperCase(),
  ` ${HEX}\r\n`,
  `MAGNET:?dn=x&xt=urn:btih:${'0'.repeat(40)}&xt=urn%3Abtmh%3A1220${HEX}&tr=udp://127.0.0.1:1`,
])('reads %j', (text) => {
  expect(parseMagnet(text)).toEqual({ infohash, peers: [] });
});

test.each([
  '',
  HEX.slice(1),
  `magnet:?xt=urn:btih:${'0'.repeat(40)}`,
  `magnet:?xt=urn:btmh:1220${HEX}&x.pe=nowhere`,
  `magnet:?xt=urn:btmh:1220${HEX}&x.pe=127.0.0.1:0`,
])('refuses %j', (text) => {
  expect(() => parseMagnet(text)).toThrow(coded('USAGE'));
});
