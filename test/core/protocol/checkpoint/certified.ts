// Checkpoints of the run in ../circle.ts, as its parties would sign them.
import { infohashOf } from '../../../../core/blobs/infohash.ts';
import { toUtf8 } from '../../../../core/protocol/bytes.ts';
import {
  type Checkpoint,
  configOf,
  COSIGNATURE,
  FINAL_BATCH,
  type FinalCheckpoint,
  inventory,
  type Proposal,
  treeOver,
} from '../../../../core/protocol/checkpoint/certificate.ts';
import { encode } from '../../../../core/protocol/codec.ts';
import { CONTRACT } from '../../../../core/protocol/hash.ts';
import { witnessSetOf } from '../../../../core/protocol/roster.ts';
import { branchOf, endorse, EPOCH, headAt, LEADER, SIGNED, THREE, WITNESSES } from '../circle.ts';
import { filled, START_MS } from '../samples.ts';

const enclosed = [toUtf8('snapshot'), toUtf8('capsule'), encode(inventory, [])];

export function proposalAt(
  history: string,
  changes: Partial<Proposal> = {},
  own: Partial<Checkpoint> = {},
): Proposal {
  const [snapshot, capsule, listing] = enclosed.map((content) => ({
    infohash: infohashOf(content),
    size: content.length,
  }));
  const checkpoint = {
    ...{
      position: history.length,
      epoch: EPOCH,
      head: headAt(history),
      roots: branchOf(history).roots,
      isEnd: false,
    },
    ...{
      contract: CONTRACT,
      stateHash: filled(1),
      intentsHash: filled(2),
      summaryHash: filled(3),
      capsuleVersion: 1,
    },
    ...{ snapshot: snapshot!, capsule: capsule!, inventory: listing!, ...own },
  };
  return {
    checkpoint,
    config: configOf(SIGNED.header, THREE),
    atMs: START_MS,
    expiresAtMs: null,
    isReplayed: true,
    ...changes,
  };
}

export const cosign = (proposal: Proposal, by = [LEADER]) => ({
  proposal,
  signatures: endorse(COSIGNATURE, proposal, by),
});

/** It is the second in a batch of three. */
export function finalAt(proposal: Proposal, by = WITNESSES.slice(0, 2), roster = THREE): FinalCheckpoint {
  const cosigned = cosign(proposal);
  const tree = treeOver([cosign(proposalAt('x')), cosigned, cosign(proposalAt('y'))]);
  const batch = { witnessSet: witnessSetOf(roster), length: tree.length, treeHash: tree.hash() };
  return {
    cosigned,
    index: 1,
    inclusion: tree.include(1, 2),
    batch,
    signatures: endorse(FINAL_BATCH, batch, by),
    enclosed,
  };
}
