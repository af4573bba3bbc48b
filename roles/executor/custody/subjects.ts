// What a contract can be for, beside the whole circle.
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import type { SharedBlobs } from '../../../core/blobs/shared-blobs.ts';
import { SHORT_INFOHASH_BYTES } from '../../../core/blobs/wire/peer-wire.ts';
import type { Seed } from '../../../core/blobs/wire/seed.ts';
import type { Circle } from '../../../core/coordination/circle.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { sameBytes, toHex } from '../../../core/protocol/bytes.ts';
import { type Lot, lotOfBlob } from '../../../core/protocol/custody/lot.ts';
import { journalHeadIn, tenureIn } from '../../../core/protocol/dossier.ts';
import type { SignedHead } from '../../../core/protocol/head.ts';
import { headOf } from '../../../core/protocol/seal-rule.ts';

export interface SubjectParts {
  circle: Circle;
  standby: Standby;
  blobs: BlobStore;
  shared: SharedBlobs;
}

/** One that the operator has put here, or one of a run's. */
export async function seedOf(
  { blobs, shared }: SubjectParts,
  infohash: Uint8Array,
): Promise<Seed | undefined> {
  const seed = await shared.seed(toHex(infohash.subarray(0, SHORT_INFOHASH_BYTES)));
  if (seed && sameBytes(seed.layout.infohash, infohash)) return seed;
  await seed?.close();
  return blobs.seed(infohash);
}

export async function blobLot(parts: SubjectParts, infohash: Uint8Array): Promise<Lot> {
  const seed = await seedOf(parts, infohash);
  if (!seed)
    throw new FreeholdError(
      'BLOB_NOT_FOUND',
      `This executor has no blob ${toHex(infohash)}. Add it with \`freehold blob put\`.`,
    );
  await seed.close();
  return lotOfBlob(seed.layout);
}

/** The journal of one epoch of a run, by default the last that has any block, as far as the witnesses have it now. */
export async function coreLot(parts: SubjectParts, runId: string, epoch: number | undefined): Promise<Lot> {
  const { circle, standby } = parts;
  const journals = await journalsOf(parts, runId);
  const head = epoch === undefined ? journals.findLast(Boolean) : journals[epoch];
  if (!head)
    throw new FreeholdError('REQUEST_INVALID', `${runId} has written nothing in epoch ${epoch ?? 0}.`);
  await standby.holder.fetch(runId, head, circle.witnesses);
  const lot: Lot = {
    holding: { type: 'core', head },
    start: 0,
    count: head.length,
    bytes: 0,
    largestBytes: 0,
  };
  for await (const { raw } of standby.holder.archive.copies.blocks(head)) {
    lot.bytes += raw.length;
    lot.largestBytes = Math.max(lot.largestBytes, raw.length);
  }
  return lot;
}

async function journalsOf(
  { circle, standby }: SubjectParts,
  runId: string,
): Promise<(SignedHead | undefined)[]> {
  const ours = await standby.refresh(runId);
  if (!ours) throw new FreeholdError('RUN_NOT_FOUND', `There is no run ${runId}.`);
  const { coreKey } = tenureIn(ours).id;
  const closed = (await standby.past(ours)).map(({ succession: { heads, closes } }) =>
    headOf(heads, closes.coreKey),
  );
  const seen = [...(await circle.poll('look', runId)).values()].flatMap(
    (theirs) => (theirs && journalHeadIn(theirs)) ?? [],
  );
  return [
    ...closed,
    headOf(
      seen.sort((a, b) => b.length - a.length),
      coreKey,
    ),
  ];
}
