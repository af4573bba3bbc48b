// A checkpoint as the API and the command line show it.
import { toHex } from '../../protocol/bytes.ts';
import { type CheckpointCertificate, hashCheckpoint } from '../../protocol/checkpoint/certificate.ts';
import type { Circle } from '../circle.ts';

export interface CheckpointLine {
  /** What a parent's `child.join` names. */
  hash: string;
  position: number;
  epoch: number;
  blocks: number;
  isEnd: boolean;
  cosigners: string[];
  at: string;
  expiresAt: string | null;
  snapshotBytes: number;
  capsuleBytes: number;
}

export function lineOfCheckpoint(
  final: CheckpointCertificate,
  circle: Pick<Circle, 'nameOf'>,
): CheckpointLine {
  const { checkpoint, atMs, expiresAtMs } = final.cosigned.proposal;
  return {
    hash: toHex(hashCheckpoint(checkpoint)),
    position: checkpoint.position,
    epoch: checkpoint.epoch.epoch,
    blocks: checkpoint.head?.length ?? 0,
    isEnd: checkpoint.isEnd,
    cosigners: final.cosigned.signatures.map(({ signer }) => circle.nameOf(signer)),
    at: new Date(atMs).toJSON(),
    expiresAt: expiresAtMs === null ? null : new Date(expiresAtMs).toJSON(),
    snapshotBytes: checkpoint.snapshot.size,
    capsuleBytes: checkpoint.capsule.size,
  };
}
