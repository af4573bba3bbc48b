import { encodeTime } from 'ulid';
import { expect, it } from 'vitest';
import { Archive } from '../../../core/journal/archive.ts';
import { openDossier, tenureIn } from '../../../core/protocol/dossier.ts';
import { memoryDisk } from '../../support/memory-disk.ts';
import { finalAt, proposalAt } from '../protocol/checkpoint/certified.ts';
import { headerOf, JOURNAL, pageAt, SIGNED } from '../protocol/circle.ts';
import { coded } from '../protocol/coded.ts';
import { filled } from '../protocol/samples.ts';

const idAt = (ms: number) => `wrun_${encodeTime(ms)}${'0'.repeat(16)}`;
const all = async <T>(items: AsyncIterable<T>) => Array.fromAsync(items);

async function holding(runId: string, retentionMs: number | null, disk = memoryDisk()) {
  const archive = await Archive.open(disk);
  const signed = headerOf({ runId, policy: { ...SIGNED.header.policy, retentionMs } });
  const page = pageAt('abc');
  await archive.copies.add({
    ...page,
    blocks: page.blocks.map((block, at) => ({ ...block, blobs: [filled(at)] })),
  });
  const opened = openDossier({ signed, last: null, keyring: null, amended: null });
  await archive.update(runId, (_, save) => save({ ...opened, tracks: [{ head: page.head, warrant: null }] }));
  const checkpoint = (history: string, expiresAtMs: number | null = null) =>
    archive.keepCheckpoint(
      finalAt(proposalAt(history, { expiresAtMs }, { epoch: tenureIn(opened).id })),
      [filled(1)],
      { hasJournal: true },
    );
  async function collected() {
    const gone: number[] = [];
    await archive.names.collect(
      async (infohash) => gone.push(infohash[0]!),
      () => disk.sync(),
    );
    return gone;
  }
  return { archive, checkpoint, collected, disk };
}

it('prunes only below a checkpoint, and frees only the blobs that nothing else names', async () => {
  const { archive, checkpoint, collected } = await holding('run', null);
  expect(await archive.prune('run')).toBeUndefined();
  await checkpoint('ab');
  expect(await archive.whileKept('run', () => archive.prune('run'))).toBeUndefined();
  expect([await archive.copies.floorOf(JOURNAL.publicKey), await collected()]).toEqual([0, []]);
  expect(await archive.prune('run')).toMatchObject({ isPruned: true, tracks: [{ head: { length: 3 } }] });
  expect([await archive.copies.floorOf(JOURNAL.publicKey), await collected()]).toEqual([2, [0]]);
});

it('expires a run only if its own terms have a retention period, whatever a checkpoint says', async () => {
  for (const [retentionMs, due] of [
    [null, []],
    [5, [{ runId: 'run', atMs: 100 }]],
  ] as const) {
    const { archive, checkpoint } = await holding('run', retentionMs);
    await checkpoint('abc', 100);
    expect([await all(archive.ages.expiring.upTo(99)), await all(archive.ages.expiring.upTo(100))]).toEqual([
      [],
      due,
    ]);
  }
});

it('leaves nothing of an expired run but its tombstone, and never numbers a change again', async () => {
  const runId = idAt(1000);
  const { archive, checkpoint, collected, disk } = await holding(runId, 5);
  await checkpoint('abc', 100);
  await archive.expire(runId, 2000);
  await archive.clearAway((await archive.remains.get(runId))!);
  expect([
    await collected(),
    await all(archive.names.all()),
    await archive.copies.lengthOf(JOURNAL.publicKey),
  ]).toEqual([[0, 1, 2], [], 0]);

  const reopened = await Archive.open(disk);
  expect(reopened.lastChange).toBe(archive.lastChange);
  await expect(reopened.update(runId, () => undefined)).rejects.toEqual(coded('RUN_EXPIRED'));
});

it('trades old tombstones for a horizon only when it is up with its circle, and only a witness presumes on that', async () => {
  const [older, expired, newer, future] = [500, 1000, 1500, 9000].map(idAt) as [
    string,
    string,
    string,
    string,
  ];
  const { archive } = await holding(older, null);
  const { tombstones } = archive;
  for (const runId of [expired, future]) tombstones.add({ runId, atMs: 2000 });
  await tombstones.dropUpTo(3000, async () => false);
  await tombstones.dropUpTo(1999, async () => true);
  expect(tombstones.horizon).toBe('');
  await tombstones.dropUpTo(3000, async () => true);
  const gone = () =>
    Promise.all([idAt(400), older, expired, newer, future].map((runId) => archive.hasExpired(runId)));
  expect([tombstones.horizon, await gone()]).toEqual([expired, [false, false, false, false, true]]);
  archive.presumesExpiry = true;
  expect(await gone()).toEqual([true, false, true, false, true]);
});
