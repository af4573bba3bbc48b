import { blake3, Blake3Hasher } from '@napi-rs/blake-hash';
import { expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { effectKey } from '../../../core/protocol/effect-key.ts';
import { digest, DOMAINS, keyedDigest } from '../../../core/protocol/hash.ts';
import { filled } from './samples.ts';

const messages = [0, 1, 64, 1024, 1025, 5000].map((length) =>
  Buffer.from(Array.from({ length }, (_, i) => i % 251)),
);

function oracle(hasher: Blake3Hasher, message: Uint8Array) {
  hasher.update(Buffer.from(message));
  return hasher.digestBuffer();
}
const derived = (domain: string, message: Uint8Array) =>
  oracle(Blake3Hasher.newDeriveKey(`freehold/1 ${domain}`), message);

it.each(DOMAINS)('hashes in the domain "%s" as another BLAKE3 does', (domain) => {
  for (const message of messages) {
    expect(toHex(digest(domain, message.subarray(0, 32), message.subarray(32)))).toBe(
      toHex(derived(domain, message)),
    );
    const keyed = oracle(Blake3Hasher.newKeyed(derived(domain, filled(1))), message);
    expect(toHex(keyedDigest(domain, filled(1), message))).toBe(toHex(keyed));
  }
});

it('gives a message another digest in each domain, none of them its plain hash', () => {
  const digests = [blake3('x'), ...DOMAINS.map((domain) => digest(domain, Buffer.from('x')))];
  expect(new Set(digests.map(toHex)).size).toBe(DOMAINS.length + 1);
});

it('derives an effect key from the run, the step and the request alone', () => {
  expect(toHex(effectKey('r', 's', 2))).toBe(toHex(derived('idempotency', Buffer.from('\x01r\x01s\x02'))));
  expect(toHex(effectKey('r', 's', 'pay'))).toBe(
    toHex(derived('idempotency', Buffer.from('\x01r\x01s\x00pay'))),
  );
});

it('gives different effects different keys, however their parts run together', () => {
  const keys = [
    effectKey('ab', 'c', 1),
    effectKey('a', 'bc', 1),
    effectKey('a', 'bc', 2),
    effectKey('a', 'bc', '1'),
    effectKey('a', 'bc', '\x01'),
    effectKey('a', 'b', 'c'),
  ];
  expect(new Set(keys.map(toHex)).size).toBe(keys.length);
});
