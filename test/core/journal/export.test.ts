import { expect, it } from 'vitest';
import { fromUtf8, toHex, toUtf8 } from '../../../core/protocol/bytes.ts';
import { MAX_INLINE_CHUNK_BYTES } from '../../../core/protocol/envelope.ts';
import { hasSettled } from '../node/gate.ts';
import { op } from '../protocol/samples.ts';
import { holdNextSync } from './disk.ts';
import { exportOf, finishedRun, verifier } from './exported.ts';
import { openSite, restart } from './site.ts';

it('verifies by itself, and carries the structure key alone', async () => {
  const site = await openSite();
  const journal = await finishedRun(site);
  const file = await exportOf(site, journal);
  expect(await verifier()(file)).toEqual({
    runId: 'a',
    workflow: 'order',
    circle: '06'.repeat(32),
    authorityBroken: false,
    wasMirrored: false,
    status: 'completed',
    signer: toHex(site.keyPair.publicKey),
    transcriptHash: toHex(journal.transcript.hash()),
    epochs: 1,
    successions: [],
    party: 'main',
    participants: ['main'],
    assents: [],
    checkpoint: null,
    children: [],
    entries: 7,
    commitments: 2,
    blobs: 1,
    streams: [{ name: 'log', chunks: 2, closed: true }],
    payloadsOpened: false,
  });
  const { structure, payloads, writer } = journal.keys[0]!;
  expect([structure, payloads!, writer!].map((key) => file.includes(Buffer.from(key)))).toEqual([
    true,
    false,
    false,
  ]);
});

it('carries the payload key when asked, until the run is erased', async () => {
  const site = await openSite();
  const journal = await finishedRun(site);
  const verify = verifier();
  expect(fromUtf8((await verify(await exportOf(site, journal, true))).output!)).toBe('result');
  site.journals.erasePayloads(journal);
  expect(await verify(await exportOf(site, journal, true))).toMatchObject({
    payloadsOpened: false,
    output: undefined,
  });
});

it('is the same file after a restart', async () => {
  const site = await openSite();
  const before = await exportOf(site, await finishedRun(site));
  const next = await restart(site);
  expect(toHex(await exportOf(next, (await next.open('a')).journal))).toBe(toHex(before));
});

it('holds a live run with open, empty and large streams', async () => {
  const site = await openSite();
  const { journal, streams } = await site.create('a');
  await streams.write('open', [toUtf8('x'), new Uint8Array(MAX_INLINE_CHUNK_BYTES + 1)]);
  await streams.close('empty');
  journal.append(op.begin());
  expect(await verifier()(await exportOf(site, journal))).toMatchObject({
    status: 'running',
    blobs: 1,
    streams: [
      { name: 'open', chunks: 2, closed: false },
      { name: 'empty', chunks: 0, closed: true },
    ],
  });
});

it('lets no head out before it is synced', async () => {
  const site = await openSite();
  const { journal } = await site.create('a');
  const sync = await holdNextSync();
  const file = exportOf(site, journal);
  await sync.reached;
  expect(await hasSettled(file)).toBe(false);
  sync.open();
  await file;
});
