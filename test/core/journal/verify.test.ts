import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { verifyExport } from '../../../core/journal/verify.ts';
import { journalSigner } from '../../../core/keys/run-keys.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { encode } from '../../../core/protocol/codec.ts';
import { commit } from '../../../core/protocol/entry.ts';
import { EXPORT_MAGIC } from '../../../core/protocol/export-file.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import { scratch } from '../../support/scratch.ts';
import { coded } from '../protocol/coded.ts';
import { entryAt, filled, manifestOf, op } from '../protocol/samples.ts';
import { edits, exportOf, fileOf, finishedRun, recordsIn, verifier } from './exported.ts';
import { openSite } from './site.ts';

async function exported() {
  const site = await openSite();
  const file = await exportOf(site, await finishedRun(site), true);
  return { site, file, verify: verifier(), records: recordsIn(file).map(({ record }) => record) };
}

const failureOf = (verifying: Promise<unknown>) =>
  verifying.then(
    () => undefined,
    (error) => error,
  );

/** Every offset, except that the middle of a blob is sampled. */
function offsetsIn(file: Buffer) {
  const blob = recordsIn(file).find(({ record }) => record.type === 'blob')!;
  return [...file.keys()].filter((at) => at < blob.start + 16 || at > blob.end - 40 || at % 256 === 0);
}

describe('damage', () => {
  it('to any byte is reported with a range that holds it', async () => {
    const { file, verify } = await exported();
    const missed = [];
    for (const at of offsetsIn(file)) {
      const error = await failureOf(verify(file.with(at, file[at]! ^ (1 << (at % 8)))));
      const code = at === EXPORT_MAGIC.length ? 'FORMAT_UNSUPPORTED' : 'EXPORT_INVALID';
      if (!(error?.code === code && error.details.start <= at && at < error.details.end)) missed.push(at);
    }
    expect(missed).toEqual([]);
  });

  it('by truncation is found at every length', async () => {
    const { file, verify } = await exported();
    const missed = [];
    for (const length of offsetsIn(file)) {
      if ((await failureOf(verify(file.subarray(0, length))))?.code !== 'EXPORT_INVALID') missed.push(length);
    }
    expect(missed).toEqual([]);
  });

  it('by appended bytes is found where the export ends', async () => {
    const { file, verify } = await exported();
    await expect(verify(Buffer.concat([file, filled(0, 3)]))).rejects.toThrow(
      coded('EXPORT_INVALID', `the end (bytes ${file.length} to ${file.length + 2})`),
    );
  });
});

describe('a forger who recomputes the checksums', () => {
  it('cannot drop, repeat or reorder a record, or take one from another run', async () => {
    const { site, file, verify, records } = await exported();
    const others = recordsIn(await exportOf(site, await finishedRun(site, 'b'), true));
    expect(toHex(fileOf(records))).toBe(toHex(file));
    expect(records.map(({ type }) => type).join(' ')).toBe(
      'run circle epoch block block blob block block block stream block block',
    );
    for (const [i, record] of records.entries()) {
      const swaps = records.slice(0, i).map((earlier, j) => records.with(i, earlier).with(j, record));
      for (const forged of [
        records.toSpliced(i, 1),
        records.toSpliced(i, 0, record),
        // Both runs have the same circle.
        ...(record.type === 'circle' ? [] : [records.with(i, others[i]!.record)]),
        ...swaps,
      ]) {
        await expect(verify(fileOf(forged))).rejects.toThrow(coded('EXPORT_INVALID'));
      }
    }
  });

  it('cannot edit any field, even where the payloads stay sealed', async () => {
    const { verify, records } = await exported();
    for (const genuine of [records, records.with(1, { ...records[1], payloadKey: null })]) {
      await verify(fileOf(genuine));
      for (const [i, record] of genuine.entries()) {
        for (const edited of edits(record))
          await expect(verify(fileOf(genuine.with(i, edited)))).rejects.toThrow(coded('EXPORT_INVALID'));
      }
    }
  });

  it('cannot pass a closed stream off as empty', async () => {
    const { verify, records } = await exported();
    await expect(verify(fileOf([...records.slice(0, -3), { type: 'stream', head: null }]))).rejects.toThrow(
      coded('EXPORT_INVALID', 'closed the stream at another head'),
    );
  });

  it('cannot claim the run by signing another header', async () => {
    const { verify, records } = await exported();
    const signed = manifestOf(records[0].signed.header, {}, keyPairFromSeed(filled(66)));
    await expect(
      verify(fileOf(records.with(0, { type: 'run', signed, successions: 0, base: null }))),
    ).rejects.toThrow(coded('EXPORT_INVALID', 'not the one that the file begins with'));
  });
});

describe('the writer, who can sign', () => {
  it('is still held to its commitments, at a named entry', async () => {
    const site = await openSite();
    const { journal } = await site.create('a');
    const block = encode(commit, {
      position: 1,
      entries: [entryAt(2 ** 50, 0, op.begin()), entryAt(2 ** 50, 1, op.call('s'))],
    });
    await site.store.append(journal.writer.core, [block], journalSigner(journal.keys[0]!.writer!));
    await expect(verifier()(await exportOf(site, journal))).rejects.toMatchObject({
      details: { part: 'entry 2, in block 1 of epoch 0', reason: 'INTENT_UNDECLARED' },
    });
  });

  it('cannot misstate the size of a blob', async () => {
    const site = await openSite();
    const { journal } = await site.create('a');
    journal.append(op.call('s', { ...(await journal.sealer.seal(new Uint8Array(5000))), size: 17 } as never));
    await expect(verifier()(await exportOf(site, journal))).rejects.toThrow(
      coded('EXPORT_INVALID', 'another size'),
    );
  });
});

it('accepts only the pinned signer', async () => {
  const { site, file, verify } = await exported();
  expect((await verify(file, site.keyPair.publicKey)).runId).toBe('a');
  await expect(verify(file, filled(0))).rejects.toThrow(
    coded('EXPORT_INVALID', `signed by ${toHex(site.keyPair.publicKey)}`),
  );
});

it('refuses another format by name, and says what is no export at all', async () => {
  const verify = verifier();
  await expect(verify(Buffer.from('freehold export\n\x02'))).rejects.toThrow(
    coded('FORMAT_UNSUPPORTED', 'has format 2, and this release reads format 1'),
  );
  await expect(verify(Buffer.from('{}'))).rejects.toThrow(coded('EXPORT_INVALID', 'not a Freehold export'));
  for (const path of [scratch(), join(scratch(), 'absent')])
    await expect(verifyExport(path)).rejects.toThrow(coded('FILE_UNREADABLE', path));
});
