// A witness's part in checkpoints. It vouches for their place in history, and reads none.
import type { Circle } from '../../core/coordination/circle.ts';
import type { Holder } from '../../core/coordination/holder.ts';
import { sameBytes } from '../../core/protocol/bytes.ts';
import { charterOf } from '../../core/protocol/charter.ts';
import {
  type Checkpoint,
  type Cosigned,
  FINAL_BATCH,
  treeOver,
  VOUCHED,
} from '../../core/protocol/checkpoint/certificate.ts';
import { objectionTo } from '../../core/protocol/checkpoint/vouching.ts';
import { type Dossier, trackOf } from '../../core/protocol/dossier.ts';
import type { Finals } from './finals.ts';
import type { Fitness } from './fitness.ts';

export interface CheckpointParts {
  circle: Circle;
  holder: Holder;
  finals: Finals;
  fitness: Fitness;
  assertRoom: () => void;
}

export function serveCheckpoints({ circle, holder, finals, fitness, assertRoom }: CheckpointParts): void {
  const { archive } = holder;
  const { disk, keyPair } = circle;

  async function isOnHistory(dossier: Dossier, { epoch, head }: Checkpoint): Promise<boolean> {
    if (!head) return true;
    const taken = trackOf(dossier, head.signer)?.head;
    if (!(await archive.copies.has(head)) || (await archive.copies.lineage(head, taken)) !== 'precedes')
      return false;
    if (dossier.signed.header.policy.faultyWitnesses === 0) return true;
    // Where witnesses may lie, only a final certificate binds a closure.
    const { certified = [] } = (await finals.standingOf(epoch.runId)) ?? {};
    return certified.some(
      ({ coreKey, length }) => sameBytes(coreKey, epoch.coreKey) && length >= head.length,
    );
  }

  async function objectionToOne(shown: Cosigned): Promise<string | undefined> {
    const { checkpoint } = shown.proposal;
    const { runId, epoch } = checkpoint.epoch;
    const dossier = await archive.get(runId);
    if (!dossier || (await finals.lastClosed(runId)) >= epoch) return 'current epoch';
    const amended = (await finals.register.amendmentsOf(dossier, [])).at(-1)?.amendment.terms;
    return objectionTo(shown, {
      dossier,
      charter: charterOf(dossier.signed.header, amended),
      isOnHistory: await isOnHistory(dossier, checkpoint),
      roster: circle.roster,
      wallMs: circle.clock.wallMs(),
    });
  }

  circle.serve('vouch', async (checkpoints) => {
    const { witnessSet } = circle;
    const rules = await Promise.all(checkpoints.map(objectionToOne));
    const objections = rules.flatMap((rule, index) => (rule ? [{ index, rule }] : []));
    await disk.sync();
    fitness.assertVoter();
    if (objections.length > 0 || !sameBytes(witnessSet, circle.witnessSet))
      return { signature: null, objections };
    const tree = treeOver(checkpoints);
    return {
      signature: VOUCHED.sign({ witnessSet, length: tree.length, treeHash: tree.hash() }, keyPair),
      objections,
    };
  });

  circle.serve('finalBatch', async ({ batch, position }) => {
    fitness.assertFit();
    await finals.reach(position);
    return finals.hasTaken(batch) ? FINAL_BATCH.sign(batch, keyPair) : null;
  });

  circle.serve('checkpointed', async ({ credentials, ...footing }, from) => {
    fitness.assertFit();
    assertRoom();
    await holder.admit(credentials);
    await holder.takeCheckpoint({ signed: credentials.signed, ...footing }, from);
    await disk.sync();
    return {};
  });
}
