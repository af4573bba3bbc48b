// Checkpoints and pruning by the real rules. The snapshot of a simulated run is its lines, and there is nothing to replay.
import { infohashOf } from '../../core/blobs/infohash.ts';
import type { Circle } from '../../core/coordination/circle.ts';
import { announceCheckpoint, certifyCheckpoints } from '../../core/coordination/history/certification.ts';
import type { Archive } from '../../core/journal/archive.ts';
import { fromUtf8, toUtf8 } from '../../core/protocol/bytes.ts';
import {
  checkpointIn,
  configOf,
  COSIGNATURE,
  type FinalCheckpoint,
  inventory,
  isFoundersAlone,
  type Part,
  positionOf,
  type Proposal,
} from '../../core/protocol/checkpoint/certificate.ts';
import { encode } from '../../core/protocol/codec.ts';
import { charterIn, type Credentials, tenureIn } from '../../core/protocol/dossier.ts';
import { CONTRACT } from '../../core/protocol/hash.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { TreeHasher } from '../../core/protocol/tree.ts';
import { filled } from '../core/protocol/samples.ts';
import { type Lines, pageOf } from './core.ts';
import type { Executor } from './executor.ts';
import type { Process } from './machine.ts';

const partOf = (content: Uint8Array) => ({ infohash: infohashOf(content), size: content.length });

export const linesIn = (final: FinalCheckpoint): Lines => JSON.parse(fromUtf8(final.enclosed[0]!));

/** `lines` is the epoch's journal as it is on disk, and `history` the whole run up to there. */
export async function makeCheckpoint(
  executor: Executor,
  credentials: Credentials,
  writer: KeyPair,
  lines: Lines,
  history: Lines,
) {
  const { circle, archive, world } = executor;
  const tree = new TreeHasher();
  for (const line of lines) tree.add(toUtf8(line));
  const head = lines.length > 0 ? pageOf(writer, lines).head : null;
  if (head) world.oracle.signed(head, lines);
  const enclosed = [toUtf8(JSON.stringify(history)), toUtf8('capsule'), encode(inventory, [])];
  const [snapshot, capsule, listing] = enclosed.map(partOf) as [Part, Part, Part];
  const epoch = tenureIn(credentials).id;
  const hashes = { stateHash: filled(1), intentsHash: filled(2), summaryHash: filled(3) };
  const proposal: Proposal = {
    checkpoint: {
      ...{
        position: history.length + epoch.epoch,
        epoch,
        head,
        roots: tree.roots,
        isEnd: false,
        contract: CONTRACT,
      },
      ...{ ...hashes, capsuleVersion: 1, snapshot, capsule, inventory: listing },
    },
    config: configOf(charterIn(credentials), circle.roster),
    atMs: Math.floor(circle.clock.wallMs()),
    expiresAtMs: null,
    isReplayed: true,
  };
  const signatures = [
    { signer: circle.keyPair.publicKey, signature: COSIGNATURE.sign(proposal, circle.keyPair) },
  ];
  const [outcome] = await certifyCheckpoints(circle, [{ proposal, signatures }]);
  if ('objection' in outcome!) return world.saw(`checkpoint refused: ${outcome.objection}`);
  await archive.keepCheckpoint({ ...outcome!, enclosed }, [], { hasJournal: true, isWriting: true });
  await circle.disk.sync();
  await announceCheckpoint(circle, (await archive.get(epoch.runId))!);
}

/** Each member prunes at a moment of its own, or not at all. */
export function pruneByChance(process: Process, circle: Circle, archive: Archive) {
  const { world } = process.machine;
  archive.on('change', (now, before) => {
    const { checkpoint } = now;
    if (!checkpoint || positionOf(checkpoint) === positionOf(before?.checkpoint) || !process.isAlive) return;
    const isWitnessed = !isFoundersAlone(checkpoint, circle.rosters);
    if (isWitnessed) world.oracle.checkpointed(checkpointIn(checkpoint));
    if (now.isPruned && !before?.isPruned) world.saw(`${process.machine.role} started from a checkpoint`);
    if (before?.sealed && now.tracks !== before.tracks) world.saw('seal raised to a checkpoint');
    const delayMs = world.chance.pick(process.machine.prunesAfterMs);
    if (delayMs === Infinity || (!isWitnessed && circle.witnesses.length > 0)) return;
    process.after(delayMs, () => {
      if (!isWitnessed && circle.witnesses.length > 0) return;
      archive.prune(now.signed.header.runId).then(
        () => world.saw(`${process.machine.role} pruned`),
        (error) => circle.note('Pruning', error),
      );
    });
  });
}
