import { expect, it, vi } from 'vitest';
import { journalSigner } from '../../../core/keys/run-keys.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { commit } from '../../../core/protocol/entry.ts';
import { coded } from '../protocol/coded.ts';
import { op, plain, stamped } from '../protocol/samples.ts';
import { filesHolding } from './disk.ts';
import { openSite, restart } from './site.ts';

it('reads back after a restart what was written, and goes on from there', async () => {
  const site = await openSite();
  const { journal, entries } = await site.create('a');
  // More blocks than are read ahead at once.
  for (let i = 0; i < 40; i++) {
    journal.append(op.call(`${i}`));
    await journal.durable();
  }
  const again = await (await restart(site)).open('a');
  expect(plain(again.entries.filter(({ op }) => op.type !== 'transcript.commit'))).toEqual(plain(entries));
  expect(toHex(again.journal.transcript.hash())).toBe(toHex(journal.transcript.hash()));
  again.journal.append(op.complete());
  await again.journal.durable();
  expect(again.journal.writer.core.length).toBe(42);
});

it('closes one run with its last entries stored, leaves the others usable, and reopens it', async () => {
  const site = await openSite();
  const [{ journal }, { journal: other }] = [await site.create('a'), await site.create('b')];
  journal.append(op.begin());
  await journal.close();
  expect(() => journal.append(op.cancel())).toThrow(coded('SHUTTING_DOWN'));
  other.append(op.begin());
  await other.durable();
  expect((await site.open('a')).journal.transcript.current.status).toBe('running');
  expect(await site.journals.ids({ limit: 5, reverse: true })).toEqual(['b', 'a']);
});

it('knows no run whose first block was never stored, and creates it afresh', async () => {
  const site = await openSite();
  const { journal } = await site.begin('a');
  vi.spyOn(journal.writer.core, 'append').mockRejectedValueOnce(new Error('killed'));
  await expect(journal.durable()).rejects.toThrow();
  const next = await restart(site);
  for (const runId of ['a', 'never']) expect(await next.journals.open(runId, vi.fn())).toBeUndefined();
  await (await next.create('a')).journal.close();
  expect((await next.open('a')).entries).toHaveLength(1);
});

it('stores no block of a run whose keys were not stored', async () => {
  const site = await openSite();
  vi.spyOn(site.rocks, 'write').mockImplementationOnce(() => {
    throw new Error('EIO');
  });
  const { journal } = await site.begin('a');
  await expect(journal.durable()).rejects.toThrow(coded('STORAGE_FAILED'));
  expect(journal.writer.core.length).toBe(0);
});

it.each([
  ['breaks the fold', encode(commit, { position: 1, entries: stamped(op.end('s')) }), 'JOURNAL_CORRUPT'],
  ['has a later format', Uint8Array.of(2), 'FORMAT_UNSUPPORTED'],
])('refuses a journal with a block that %s, and says where', async (_what, block, code) => {
  const site = await openSite();
  const { journal } = await site.create('a');
  await site.store.append(journal.writer.core, [block], journalSigner(journal.keys[0]!.writer!));
  await journal.close();
  await expect(site.open('a')).rejects.toThrow(coded(code, 'The journal of a cannot be read at entry 1'));
});

it('leaves no payload, name or key readable on the disk', async () => {
  const site = await openSite();
  const { journal, streams } = await site.create('wrun_visible', 'secret input');
  journal.append(op.call('secret step id', await journal.sealer.seal(Buffer.alloc(5000, 'secret blob'))));
  await streams.write('secret name', [Buffer.from('secret chunk')]);
  const { structure, payloads, writer } = journal.keys[0]!;
  const seed = journalSigner(writer!).secretKey.subarray(0, 32);
  const { path } = site.node.data;
  expect(filesHolding(path, 'wrun_visible')).not.toEqual([]);
  for (const secret of ['secret ', structure, payloads!, writer!, seed])
    expect(filesHolding(path, secret)).toEqual([]);
});
