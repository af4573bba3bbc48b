// A roster changes by a final event. The witnesses of the roster before then sign the new one, for all to see.
import type { Circle } from '../../core/coordination/circle.ts';
import { assertAdmissible } from '../../core/coordination/joining.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { PeerId } from '../../core/node/peers.ts';
import { Rounds } from '../../core/node/rounds.ts';
import { fromHex, sameBytes } from '../../core/protocol/bytes.ts';
import { encode, sorted } from '../../core/protocol/codec.ts';
import { reduceMotion, type SignedMotion } from '../../core/protocol/motion.ts';
import { finalityQuorum, ROSTER, roster as rosterCodec } from '../../core/protocol/roster.ts';
import type { Endorsement } from '../../core/protocol/signature.ts';
import type { Finals } from './finals.ts';

const REVIEW_MS = 500;

export function serveAdmissions(circle: Circle, finals: Finals): void {
  const certifying = new Rounds(() => certifyRosters(circle, finals));
  circle.repeat('Certifying a roster', REVIEW_MS, () => certifying.request());

  circle.serve('enrol', async (enrolment, from) => {
    assertAdmissible(circle, finals.roster, enrolment, from);
    const { refused } = await finals.propose({ type: 'enrolment', enrolment });
    if (refused) throw new FreeholdError('ENROLMENT_DEFERRED', 'Another change of the roster came first.');
    await certifying.request();
    return {};
  });

  circle.serve('move', async (signed) => {
    try {
      const decided = hasCarried(signed, finals)
        ? undefined
        : await finals.propose({ type: 'motion', signed });
      if (decided?.refusal) throw FreeholdError.refusing(decided.refusal);
    } catch (error) {
      if (!hasCarried(signed, finals)) throw error;
    }
    if (circle.roster.version <= signed.motion.version) await certifying.request();
    return {};
  });

  circle.serve('endorse', async (version) => {
    await finals.until(() => finals.roster.version >= version);
    const roster = await finals.rosterAt(version);
    if (!roster)
      throw new FreeholdError('REQUEST_INVALID', `Roster ${version} is from before the first witness.`);
    await circle.disk.sync();
    return ROSTER.sign(roster, circle.keyPair);
  });
}

/** Whoever got no answer from one witness asks the next, whose copy of the motion is then stale, or slow to be final. */
function hasCarried(signed: SignedMotion, finals: Finals): boolean {
  const [before, after] = finals.rosters.slice(signed.motion.version);
  if (!before || !after) return false;
  const change = reduceMotion(before, signed);
  return 'roster' in change && sameBytes(encode(rosterCodec, change.roster), encode(rosterCodec, after));
}

export async function certifyRosters(circle: Circle, finals: Finals): Promise<void> {
  for (let chain = circle.rosters; chain.length <= finals.roster.version; chain = circle.rosters) {
    const roster = await finals.rosterAt(chain.length);
    if (!roster) return;
    if (chain !== circle.rosters) continue;
    const quorum = finalityQuorum(circle.witnesses.length);
    const signatures: Endorsement[] = [];
    const counts = (signature: Uint8Array, witness: PeerId): boolean =>
      ROSTER.isSigned(roster, fromHex(witness), signature) &&
      signatures.push({ signer: fromHex(witness), signature }) > 0;
    await circle.poll('endorse', roster.version, { counts, isAlone: true });
    if (signatures.length < quorum) return;
    await circle.adopt([...chain, { roster, signatures: sorted(signatures, ({ signer }) => signer) }]);
  }
}
