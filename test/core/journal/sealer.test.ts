import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { Sealer } from '../../../core/journal/sealer.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { MAX_PAYLOAD_BYTES } from '../../../core/protocol/envelope.ts';
import { coded } from '../protocol/coded.ts';
import { filled } from '../protocol/samples.ts';
import { openSite } from './site.ts';

async function open() {
  const site = await openSite();
  const { journal } = await site.create('a');
  return { ...site, keys: journal.keys, sealer: journal.sealer };
}

it('keeps up to 4 KiB inline, makes a blob of more, and refuses more than the limit', async () => {
  const { sealer } = await open();
  for (const [length, type] of [
    [0, 'inline'],
    [4096, 'inline'],
    [4097, 'blob'],
  ] as const) {
    const sealed = await sealer.seal(filled(7, length));
    expect([sealed.type, toHex(await sealer.open(sealed))]).toEqual([type, toHex(filled(7, length))]);
  }
  await expect(sealer.seal(new Uint8Array(MAX_PAYLOAD_BYTES + 1))).rejects.toThrow(coded('LIMIT_EXCEEDED'));
});

it('gives a coded error for a damaged blob', async () => {
  const { node, sealer } = await open();
  const sealed: any = await sealer.seal(filled(7, 5000));
  writeFileSync(join(node.data.path, 'blobs', toHex(sealed.infohash)), filled(0, sealed.size));
  await expect(sealer.open(sealed)).rejects.toThrow(coded('BLOB_UNAVAILABLE', 'is damaged'));
});

it('opens a payload only in its own run, and under a key that it has', async () => {
  const { sealer, keys, blobs } = await open();
  const sealed = await sealer.seal(filled(7));
  await expect(new Sealer('b', keys, blobs).open(sealed)).rejects.toThrow(coded('DECRYPTION_FAILED'));
  await expect(sealer.open({ ...sealed, keyId: { type: 'epoch', epoch: 1 } })).rejects.toThrow(
    coded('KEY_UNAVAILABLE'),
  );
});
