import type { KeyReader } from '../keys/key-reader.ts';
import { type Membership, writeMembership } from '../keys/membership.ts';
import { recoveryKeysOf } from '../keys/recovery.ts';
import { shareIn } from '../keys/rotation.ts';
import type { Node } from '../node/node.ts';
import { Rounds } from '../node/rounds.ts';
import { NO_BYTES, sameBytes } from '../protocol/bytes.ts';
import type { Circle } from './circle.ts';

/** Opens this member's share of each new generation, and saves it where `invite` and `backup` will find it. */
export function followGenerations(node: Node, circle: Circle, membership: Membership): void {
  const { rotations, role } = membership;
  const saving = new Rounds(() => writeMembership(node.data.path, membership));
  const review = (): void => {
    while (role !== 'witness' && !circle.isFormer && rotations.length < circle.roster.generation) {
      const first = circle.rosters.find(({ roster }) => roster.generation > rotations.length)?.roster;
      const share = first && shareIn(first, circle.keyPair);
      const isTheOthers = (secret: Uint8Array): boolean =>
        role === 'indexer' || sameBytes(recoveryKeysOf(secret).publicKey, first?.recovery ?? NO_BYTES);
      if (!share || !isTheOthers(share)) {
        circle.off('change', review);
        const reason =
          "The circle's new keys were not wrapped for this member, which reads no new run. Replace it.";
        return node.log.error({ code: 'KEY_UNAVAILABLE' }, reason);
      }
      rotations.push(share);
      // The rosters would bring it again after a crash.
      saving.request().catch((error: unknown) => circle.note("Saving the circle's keys", error));
    }
  };
  circle.on('change', review);
  review();
  node.onClose(() => saving.latest.catch(() => undefined));
}

/** Keeps a reader up with a list of secrets that grows when the circle changes. */
export function keepRotating(reader: KeyReader, circle: Circle, secrets: () => Uint8Array[]): void {
  const review = (): void => {
    for (const secret of secrets().slice(reader.generation)) reader.rotate(secret);
  };
  circle.on('change', review);
  review();
}
