// A new witness stands in for votes that were given before it came. Where those conflict it abstains, and the
// seal rule counts it as silent. That can leave both sides possibly certified for ever, so it must choose in the end.
import type { Circle } from '../../core/coordination/circle.ts';
import { chooseCuts, chooseHeader, electorateFor, tracksOf } from '../../core/coordination/cut-choice.ts';
import { type Holder, isSameTenure } from '../../core/coordination/holder.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { admit, assertTrackOf, type Dossier, tenureIn } from '../../core/protocol/dossier.ts';
import { finalityQuorum, hasRole, keysOf } from '../../core/protocol/roster.ts';
import type { Seal } from '../../core/protocol/seal-rule.ts';

const LOOK_DEADLINE_MS = 1000;

/**
 * Applies the seal rule to the votes of its elders, and backs what that keeps. They have seen the roster that names
 * this witness, so those votes are as good as seals on the witness set before it. Does nothing while more are needed.
 */
export async function endAbstention(circle: Circle, holder: Holder, ours: Dossier): Promise<void> {
  const { runId, epoch } = tenureIn(ours).id;
  const before = circle.rosters.findLast(
    ({ roster }) => !hasRole(roster, circle.keyPair.publicKey, 'witness'),
  );
  if (!before) return;
  const elders = keysOf(before.roster, 'witness').map(toHex);
  const looks = await Promise.allSettled(elders.map((elder) => voteOf(circle, elder, ours)));
  const votes = looks.flatMap((look) => (look.status === 'fulfilled' && look.value ? [look.value] : []));
  if (votes.length < finalityQuorum(elders.length)) return;

  const seals = votes.map((vote): Seal => ({
    epoch: tenureIn(vote).id,
    witnessSet: circle.witnessSet,
    heads: vote.tracks.map(({ head }) => head),
  }));
  const winner = chooseHeader(votes, ours, seals, before.roster);
  if (!winner) return;
  const rebound = admit(undefined, winner, circle.rosters);
  for (const [at, look] of looks.entries())
    if (look.status === 'fulfilled' && look.value) await holder.takeCheckpoint(look.value, elders[at] ?? '');
  const backed = votes.filter((vote) => isSameTenure(vote, winner)).flatMap(({ tracks }) => tracks);
  for (const track of backed) {
    assertTrackOf(rebound, track);
    await holder.fetch(runId, track.head, elders);
  }
  const choice = await chooseCuts(holder.archive.copies, {
    closes: tenureIn(winner).id,
    seals,
    electorate: electorateFor(winner, before.roster),
    own: [],
    certified: [],
  });
  if (!choice) return;

  await holder.archive.update(runId, (now, save) => {
    if (!now?.abstains || tenureIn(now).id.epoch !== epoch) return;
    const kept = isSameTenure(now, winner) ? admit(now, winner, circle.rosters) : rebound;
    save({ ...kept, tracks: tracksOf(choice.heads, backed), abstains: false });
  });
}

/** Undefined for an elder that does not say: it abstains too, or has moved on to a later epoch. */
async function voteOf(circle: Circle, elder: PeerId, ours: Dossier): Promise<Dossier | undefined> {
  const { runId, epoch } = tenureIn(ours).id;
  const theirs = await circle.ask(elder, 'look', runId, { deadlineMs: LOOK_DEADLINE_MS });
  if (!theirs || tenureIn(theirs).id.epoch < epoch) return { ...ours, tracks: [] };
  const { id } = tenureIn(theirs);
  return id.runId === runId && id.epoch === epoch && !theirs.abstains ? theirs : undefined;
}
