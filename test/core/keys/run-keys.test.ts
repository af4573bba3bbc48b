import { expect, it } from 'vitest';
import { journalSigner, newEpochKeys, streamSigner } from '../../../core/keys/run-keys.ts';
import { toHex } from '../../../core/protocol/bytes.ts';

it('gives each ring, the journal and each stream a key of its own', () => {
  const keys = newEpochKeys();
  const signers = [
    journalSigner(keys.writer),
    ...['', 'journal', 'a'].map((name) => streamSigner(keys.writer, name)),
  ];
  expect(
    new Set(
      [keys.structure, keys.payloads, keys.writer, ...signers.map(({ publicKey }) => publicKey)].map(toHex),
    ).size,
  ).toBe(7);
});
