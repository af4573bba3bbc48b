import { randomBytes } from 'node:crypto';
import zlib from 'node:zlib';
import { expect, test } from 'vitest';
import { plainBytes, plainBytesAside } from '../../../../core/engine/plain-bytes.ts';

const plain = Buffer.from('devl["value"]');
const framed = (format: string, body: Uint8Array) => Buffer.concat([Buffer.from(format), body]);

test('a value has the same plain bytes however it was compressed', () => {
  const forms = [
    plain,
    framed('gzip', zlib.gzipSync(plain)),
    framed('zstd', (zlib as any).zstdCompressSync(plain)),
  ];
  expect(forms.map(plainBytes)).toEqual([plain, plain, plain]);
});

test('bytes that are no text pass as they are', () => {
  const binary = Uint8Array.of(0xff, 0xfe, 0x80, 0x00, 0x01);
  expect(plainBytes(binary)).toEqual(binary);
});

test('a value that does not inflate is refused', () => {
  expect(() => plainBytes(framed('gzip', plain))).toThrow(
    expect.objectContaining({ code: 'REQUEST_INVALID' }),
  );
});

test('a large value inflates to the same off this thread, or is refused there', async () => {
  const large = randomBytes(200_000);
  for (const form of [
    framed('gzip', zlib.gzipSync(large)),
    framed('zstd', (zlib as any).zstdCompressSync(large)),
  ])
    expect(large.equals(await plainBytesAside(form))).toBe(true);
  await expect(plainBytesAside(framed('gzip', large))).rejects.toMatchObject({ code: 'REQUEST_INVALID' });
});
