import { expect, it } from 'vitest';
import { Archive } from '../../../../core/journal/archive.ts';
import { admit } from '../../../../core/protocol/dossier.ts';
import { CircleCatalogue } from '../../../../roles/witness/custody/circle-catalogue.ts';
import { CHAIN, SIGNED } from '../../../core/protocol/circle.ts';
import { memoryDisk } from '../../../support/memory-disk.ts';

const { runId } = SIGNED.header;

async function catalogueOfOneRun() {
  const disk = memoryDisk();
  const archive = await Archive.open(disk);
  const catalogue = await CircleCatalogue.open({
    circle: { disk },
    holder: { archive, past: async () => [] },
    feed: { releases: [] },
    log: { extend: async () => undefined, head: null },
  });
  await archive.update(runId, (_, save) =>
    save(admit(undefined, { signed: SIGNED, last: null, keyring: null }, CHAIN)),
  );
  async function listed() {
    await catalogue.refresh();
    return (await catalogue.pageFrom(0)).lots;
  }
  return { archive, listed };
}

it('shows a gap, once, for a run that expired before its last change was listed', async () => {
  const { archive, listed } = await catalogueOfOneRun();
  await archive.expire(runId, 1);
  await listed();
  expect(await listed()).toMatchObject([{ runId, isOwed: false }]);
});

it('shows none for a run that it had caught up with', async () => {
  const { archive, listed } = await catalogueOfOneRun();
  const before = await listed();
  await archive.expire(runId, 1);
  expect(await listed()).toEqual(before);
});
