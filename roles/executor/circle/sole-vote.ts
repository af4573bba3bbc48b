import { EffectClaims } from '../../../core/coordination/effect-claims.ts';
import { serveEffectVotes } from '../../../core/coordination/effect-votes.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';

/** A circle without witnesses has one executor, which nothing can depose. It answers gateways itself until then. */
export async function voteWhileAlone({
  circle,
  archive,
  vendors,
}: Pick<Seat, 'circle' | 'archive' | 'vendors'>): Promise<void> {
  if (toHex(circle.roster.founder) !== circle.self) return;
  serveEffectVotes({
    circle,
    archive,
    vendors,
    effects: await EffectClaims.open(circle, archive),
    lastClosed: () => Promise.resolve(-1),
    assertFit() {
      if (circle.witnesses.length > 0)
        throw new FreeholdError('NOT_A_MEMBER', "The circle's witnesses vote.");
    },
  });
}
