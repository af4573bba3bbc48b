// A witness follows the others, to make good what it missed while it was down, or before it existed.
import type { Circle } from '../../core/coordination/circle.ts';
import { Follower } from '../../core/coordination/follower.ts';
import { type Holder, isSameTenure } from '../../core/coordination/holder.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { type Dossier, tenureIn, trackOf } from '../../core/protocol/dossier.ts';
import type { Feed } from './feed.ts';
import type { Fitness } from './fitness.ts';

const FOLLOW_MS = 1000;

export interface RepairParts {
  circle: Circle;
  holder: Holder;
  fitness: Fitness;
  feed: Feed;
}

export function keepRepairing({ circle, holder, fitness, feed }: RepairParts): Follower {
  async function onRun(theirs: Dossier, from: PeerId): Promise<void> {
    const isOneHistory = await holder.absorb(theirs, from);
    if (!fitness.isCopying) return assertStandsFor(theirs);
    // A newcomer stands in for votes that it cannot count. Where they conflict, it must not pick a side,
    // nor take the side that an elder happens to hold while it abstains.
    if (isOneHistory && !theirs.abstains) return;
    const { runId } = theirs.signed.header;
    follower.noteDoubt(runId);
    await holder.archive.update(runId, (ours, save) => {
      if (ours && tenureIn(ours).id.epoch === tenureIn(theirs).id.epoch) save({ ...ours, abstains: true });
    });
  }

  /**
   * A witness that is sealed short of another, or on another branch, could not speak for that one if it left. The run
   * stays in arrears until its epoch is closed, and no witness leaves meanwhile.
   */
  async function assertStandsFor(theirs: Dossier): Promise<void> {
    const { runId, epoch } = tenureIn(theirs).id;
    const ours = await holder.archive.get(runId);
    if (!ours || tenureIn(ours).id.epoch > epoch) return;
    const isSame = isSameTenure(ours, theirs);
    let isCovered = !ours.abstains && !theirs.abstains && (isSame || theirs.tracks.length === 0);
    for (const { head } of isSame ? theirs.tracks : [])
      isCovered &&=
        (await holder.archive.copies.lineage(head, trackOf(ours, head.signer)?.head)) === 'precedes';
    if (isCovered) return;
    // Nothing else would close the first epoch of a run that has ended under one of two headers.
    if (!isSame && circle.roster.leaver)
      await holder.seal(runId, { type: 'rivals', one: ours.signed, other: theirs.signed });
    throw new FreeholdError('CONFLICT', `Witnesses differ on ${runId} until its epoch is closed.`);
  }

  const follower = new Follower(circle, {
    onRun,
    onRelease: (release, from) => feed.keep(release, from),
    released: () => feed.releases,
  });
  follower.start(FOLLOW_MS);
  return follower;
}
