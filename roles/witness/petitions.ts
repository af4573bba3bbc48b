// A witness's part in approvals, owned steps, cancellations and amendments. It orders them, and reads none.
import type { Circle } from '../../core/coordination/circle.ts';
import type { BlobHolder } from '../../core/coordination/history/keeping.ts';
import { ACTS_PER_PAGE, ACTS_WAIT_MS } from '../../core/coordination/messages.ts';
import { BlobNames, ownerIn } from '../../core/journal/blob-names.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { FINAL_ACT, hashAct } from '../../core/protocol/acts/act.ts';
import { hashBallot, isPastDeadline, LAPSE } from '../../core/protocol/acts/ballot.ts';
import { matterIn, refusalIfLate } from '../../core/protocol/acts/petition.ts';
import type { Finals } from './finals.ts';
import type { Fitness } from './fitness.ts';

export function servePetitions(circle: Circle, finals: Finals, fitness: Fitness, blobs: BlobHolder): void {
  const { register } = finals;
  const { clock, disk, keyPair } = circle;

  circle.serve('petition', async (petition) => {
    fitness.assertFit();
    // What can never be granted stays out of the ledger. A conflict may only mean that this witness is behind.
    const ruled = await register.rule(petition, finals.roster);
    const known = await register.latest(matterIn(petition));
    const early = 'refused' in ruled ? ruled : refusalIfLate(petition, known, clock.wallMs());
    if (early && early.refused.code !== 'CONFLICT') throw FreeholdError.refusing(early.refused);
    const { refusal } = await finals.propose({ type: 'petition', petition });
    if (refusal) throw FreeholdError.refusing(refusal);
    return {};
  });

  circle.serve('acts', async (known) => {
    fitness.assertFit();
    // Those up to here may all have expired.
    const seen = Math.max(known, register.length);
    if (seen === known || (await register.after(known, 1)).length === 0)
      await finals.until(() => register.length > seen, ACTS_WAIT_MS).catch(() => undefined);
    if (register.length <= known) return [];
    const acts = await register.after(known, ACTS_PER_PAGE);
    await disk.sync();
    const { witnessSet } = circle;
    return acts.map(({ number, act }) => ({
      number,
      act,
      signature: FINAL_ACT.sign({ act: hashAct(act), witnessSet }, keyPair),
    }));
  });

  circle.serve('lapsed', (ballot) =>
    isPastDeadline(ballot, clock.wallMs()) ? LAPSE.sign(hashBallot(ballot), keyPair) : null,
  );

  circle.serve('keep', async ({ runId, infohash }, from) => {
    await blobs.hold(infohash, from);
    new BlobNames(disk).add(ownerIn(runId, 'result'), [infohash]);
    await disk.sync();
    return {};
  });
}
