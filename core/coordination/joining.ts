// How a node gets into the roster, and how a founder with no witness yet lets the first one in.
import { pause } from '../node/clock.ts';
import { codeOf, FreeholdError, messageOf } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { enrol, type Enrolment } from '../protocol/enrolment.ts';
import {
  type CertifiedRoster,
  foundingRoster,
  type Member,
  ROSTER,
  type Roster,
} from '../protocol/roster.ts';
import type { KeyPair } from '../protocol/signature.ts';
import type { Circle } from './circle.ts';

const RETRY_MS = 100;
const REPORT_EVERY_MS = 10_000;

export function firstRoster(
  keyPair: KeyPair,
  as: Pick<Member, 'name' | 'party'>,
  recovery: Uint8Array | null,
): CertifiedRoster {
  return signedAlone(
    foundingRoster({ key: keyPair.publicKey, name: as.name, party: as.party }, recovery),
    keyPair,
  );
}

export const removedFromCircle = (): FreeholdError =>
  new FreeholdError(
    'NOT_A_MEMBER',
    'This node has been removed from its circle. To return, join from a new directory.',
  );

function signedAlone(roster: Roster, keyPair: KeyPair): CertifiedRoster {
  return { roster, signatures: [{ signer: keyPair.publicKey, signature: ROSTER.sign(roster, keyPair) }] };
}

/** Returns the roster that would follow. */
export function assertAdmissible(
  circle: Circle,
  current: Roster,
  enrolment: Enrolment,
  from: PeerId,
): Roster {
  if (toHex(enrolment.applicant.key) !== from)
    throw new FreeholdError('NOT_A_MEMBER', 'A node enrols only itself.');
  const admission = enrol(current, enrolment);
  if ('refused' in admission)
    throw new FreeholdError(admission.mayPass ? 'ENROLMENT_DEFERRED' : 'INVITE_INVALID', admission.refused);
  if (enrolment.invitation.offer.expiresAtMs < circle.clock.wallMs())
    throw new FreeholdError('INVITE_INVALID', 'The invite has expired. Ask for another.');
  return admission.roster;
}

export function serveFirstAdmission(circle: Circle): void {
  circle.serve('enrol', async (enrolment, from) => {
    const { roster, rosters, keyPair } = circle;
    if (circle.witnesses.length > 0 || !sameBytes(roster.founder, keyPair.publicKey))
      throw new FreeholdError('ENROLMENT_DEFERRED', "The circle's witnesses admit its members.");
    await circle.adopt([...rosters, signedAlone(assertAdmissible(circle, roster, enrolment, from), keyPair)]);
    return {};
  });
}

/** Resolves once the roster names this node. It waits for as long as it takes, unless the invite is refused. */
export async function untilEnrolled(circle: Circle, enrolment: Enrolment | undefined): Promise<void> {
  let reason = 'No member of the circle has been reached yet.';
  let reportAtMs = circle.clock.monotonicMs() + REPORT_EVERY_MS;
  while (!circle.member(circle.self)) {
    if (circle.isClosed) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    if (circle.isFormer) throw removedFromCircle();
    const admitters = circle.witnesses.length > 0 ? circle.witnesses : circle.membersIn();
    const reached = admitters.filter((peer) => circle.isConnected(peer));
    const asked = reached[Math.floor(circle.clock.random() * reached.length)];
    // The rosters are compared on connecting, and nothing else would make good a failure of that.
    if (!asked) await Promise.all(circle.peers.connected().map((peer) => circle.swapRosters(peer)));
    try {
      if (asked && enrolment) await circle.ask(asked, 'enrol', enrolment, { isAlone: true });
    } catch (error) {
      if (codeOf(error) === 'INVITE_INVALID') throw error;
      reason = messageOf(error);
    }
    if (circle.clock.monotonicMs() >= reportAtMs) {
      circle.log.warn(`Waiting to be admitted. ${reason}`);
      reportAtMs += REPORT_EVERY_MS;
    }
    if (!circle.member(circle.self)) await pause(circle.clock, RETRY_MS);
  }
}
