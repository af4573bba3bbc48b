// Takes cosigned checkpoints to finality, a batch at a time: the witnesses vouch, the Autobase orders, and they say so.
import { FreeholdError } from '../../node/errors.ts';
import type { PeerId } from '../../node/peers.ts';
import { sameBytes } from '../../protocol/bytes.ts';
import {
  type Batch,
  type CheckpointCertificate,
  checkpointIn,
  type Cosigned,
  FINAL_BATCH,
  isEnclosed,
  partsOf,
  treeOver,
  VOUCHED,
} from '../../protocol/checkpoint/certificate.ts';
import type { Dossier } from '../../protocol/dossier.ts';
import { finalityQuorum } from '../../protocol/roster.ts';
import type { Endorsement } from '../../protocol/signature.ts';
import type { Circle } from '../circle.ts';
import { BLOB_DEADLINE_MS } from '../dispatch.ts';
import { propose } from '../finality.ts';
import { noQuorum } from '../poll.ts';
import { Tally } from '../tally.ts';

/** Each round leaves out the checkpoints to which a witness objected in the one before. */
const MAX_ROUNDS = 3;

/** By checkpoint: its certificate, or the name of the rule on which it failed. */
export type Certified = (CheckpointCertificate | { objection: string })[];

export async function certifyCheckpoints(circle: Circle, checkpoints: Cosigned[]): Promise<Certified> {
  const outcomes: Certified = checkpoints.map(() => ({ objection: 'quorum of witnesses' }));
  let left = [...checkpoints.entries()];
  for (let round = 0; round < MAX_ROUNDS && left.length > 0; round++) {
    const wanted = left.map(([, each]) => each);
    const tree = treeOver(wanted);
    const batch: Batch = { witnessSet: circle.witnessSet, length: tree.length, treeHash: tree.hash() };
    const { signatures, objections } = await vouchFor(circle, batch, wanted);
    if (signatures) {
      const final = await finalise(circle, batch, signatures);
      for (const [index, [at, cosigned]] of left.entries())
        outcomes[at] = {
          cosigned,
          index,
          inclusion: tree.include(index, index + 1),
          batch,
          signatures: final,
        };
      break;
    }
    for (const [index, [at]] of left.entries()) {
      const objection = objections.get(index);
      if (objection) outcomes[at] = { objection };
    }
    left = left.filter((_, index) => !objections.has(index));
  }
  return outcomes;
}

async function vouchFor(
  circle: Circle,
  batch: Batch,
  checkpoints: Cosigned[],
): Promise<{ signatures?: Endorsement[]; objections: Map<number, string> }> {
  const objections = new Map<number, string>();
  if (circle.witnesses.length === 0) return { signatures: [], objections };
  const tally = new Tally(VOUCHED, batch);
  await circle.poll('vouch', checkpoints, {
    counts(answer, witness) {
      for (const { index, rule } of answer.objections) objections.set(index, rule);
      return tally.count(answer.signature, witness);
    },
  });
  return tally.size >= finalityQuorum(circle.witnesses.length)
    ? { signatures: tally.signatures, objections }
    : { objections };
}

/** In a circle of one, the founder's disk is all that there is. */
async function finalise(circle: Circle, batch: Batch, signatures: Endorsement[]): Promise<Endorsement[]> {
  const { keyPair } = circle;
  if (signatures.length === 0)
    return [{ signer: keyPair.publicKey, signature: FINAL_BATCH.sign(batch, keyPair) }];
  const { position, refused } = await propose(circle, { type: 'checkpoints', batch, signatures });
  if (refused) throw new FreeholdError('NO_QUORUM', 'The witnesses changed before a checkpoint was final.');
  const tally = new Tally(FINAL_BATCH, batch);
  const counts = (signature: Uint8Array | null, witness: PeerId): boolean => tally.count(signature, witness);
  await circle.poll('finalBatch', { batch, position }, { counts });
  const quorum = finalityQuorum(circle.witnesses.length);
  if (tally.size < quorum || !sameBytes(batch.witnessSet, circle.witnessSet))
    throw noQuorum(tally.size, quorum);
  return tally.signatures;
}

/** Resolves once a majority of the witnesses stand on the run's checkpoint. The other members learn of it from those. */
export async function announceCheckpoint(circle: Circle, run: Dossier): Promise<void> {
  const { checkpoint, isPruned } = run;
  if (!checkpoint || circle.witnesses.length === 0) return;
  const isAlone = !partsOf(checkpointIn(checkpoint)).every(isEnclosed);
  const options = isAlone ? { isAlone, deadlineMs: BLOB_DEADLINE_MS } : {};
  await circle.poll('checkpointed', { credentials: run, checkpoint, isPruned }, options);
}
