import { expect, it } from 'vitest';
import { Archive } from '../../../core/journal/archive.ts';
import { type Dossier, openDossier } from '../../../core/protocol/dossier.ts';
import { memoryDisk } from '../../support/memory-disk.ts';
import { certify, handoff, headerOf, LEADER, SIGNED, STANDBY, successionAt } from '../protocol/circle.ts';
import { filled } from '../protocol/samples.ts';

const RUN = openDossier({ signed: SIGNED, last: null, keyring: null, amended: null });

const file = (archive: Archive, dossier: Dossier) =>
  archive.update(dossier.signed.header.runId, (_, save) => save(dossier));

it('lists a run under its leader for as long as it may need a successor', async () => {
  const archive = await Archive.open(memoryDisk());
  async function listedAfter(changes: Partial<Dossier>) {
    await file(archive, { ...RUN, ...changes });
    const firsts = [LEADER, STANDBY].map(({ publicKey }) => archive.unfinishedOf(publicKey).next());
    return (await Promise.all(firsts)).map(({ value }) => value?.term);
  }
  const ending = { length: 1, signature: filled(1, 64) };
  expect(await listedAfter({})).toEqual([1, undefined]);
  expect(await listedAfter({ ending })).toEqual([undefined, undefined]);
  expect(await listedAfter({ ending, sealed: handoff() })).toEqual([1, undefined]);
  expect(await listedAfter({ last: certify(successionAt('a', { term: 4 })) })).toEqual([undefined, 4]);
});

it('tells of each changed run once, in the order of their last changes, across a restart', async () => {
  const disk = memoryDisk();
  const other = { ...RUN, signed: headerOf({ runId: 'other' }) };
  const before = await Archive.open(disk);
  await file(before, RUN);
  await file(before, other);
  const archive = await Archive.open(disk);
  await file(archive, { ...RUN, sealed: handoff() });
  expect(await archive.changedSince(0, 10)).toEqual([
    { change: 2, runId: 'other' },
    { change: 3, runId: SIGNED.header.runId },
  ]);
});
