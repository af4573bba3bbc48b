// How a roster grows: a member signs an invitation, and whoever holds its ticket redeems it once.
import { sameBytes } from './bytes.ts';
import { type Infer, optional, sorted, struct, uint } from './codec.ts';
import { digest, hash32 } from './hash.ts';
import { circleOf, keysOf, MAX_MEMBERS, MAX_WITNESSES, memberName, role, type Roster } from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';

const offer = struct({
  circle: hash32,
  role,
  expiresAtMs: uint,
  inviter: publicKey,
  /** The invite holds the secret half, so seeing an enrolment does not let anyone redeem it. */
  ticket: publicKey,
});
export const OFFER = statement('invite', offer);
export const invitation = struct({ offer, signature });
export type Invitation = Infer<typeof invitation>;

export const applicant = struct({ key: publicKey, name: memberName, writer: optional(hash32) });
export const APPLICANT = statement('enrolment', applicant);

export const enrolment = struct({ invitation, applicant, signature });
export type Enrolment = Infer<typeof enrolment>;

/** `mayPass` says that the same enrolment may be accepted later. */
export type Admission = { roster: Roster } | { refused: string; mayPass: boolean };

/** Expiry needs a clock, so the member that receives an enrolment checks that before proposing it. */
export function enrol(current: Roster, request: Enrolment): Admission {
  const refuse = (reason: string, mayPass = false): Admission => ({ refused: reason, mayPass });
  const { offer: offered } = request.invitation;
  const { key, name, writer } = request.applicant;
  const { members } = current;
  const invite = digest('invite id', offered.ticket);
  const isWitness = offered.role === 'witness';
  const witnesses = keysOf(current, 'witness').length;

  const isAuthentic =
    sameBytes(offered.circle, circleOf(current.founder)) &&
    OFFER.isSigned(offered, offered.inviter, request.invitation.signature) &&
    APPLICANT.isSigned(request.applicant, offered.ticket, request.signature) &&
    isWitness === (writer !== null);
  if (!isAuthentic) return refuse('The invite is not one of this circle.');
  // A witness is blind, and must not be able to let in a party that the executors would trust with runs.
  // An indexer has no vote, and must not get one through witnesses of its own.
  const inviter = members.find((each) => sameBytes(each.key, offered.inviter));
  const mayInvite = inviter?.role === 'executor' || (isWitness && inviter?.role === 'witness');
  if (!mayInvite && !sameBytes(offered.inviter, current.founder))
    return refuse('The invite comes from a node that may not give it.');
  if (members.some((each) => sameBytes(each.key, key))) return refuse('This node is a member already.', true);
  if (members.some((each) => each.invite && sameBytes(each.invite, invite)))
    return refuse('The invite has been used. Ask for another.');
  // It could never become an indexer, and would hold up every later witness.
  if (writer && members.some((each) => each.writer && sameBytes(each.writer, writer)))
    return refuse("The node claims another witness's core.");
  if (members.some((each) => each.name === name))
    return refuse(`A member is already called ${JSON.stringify(name)}. Join again with another --name.`);
  if (members.length === MAX_MEMBERS || (isWitness && witnesses === MAX_WITNESSES))
    return refuse(`A circle has at most ${MAX_MEMBERS} members, ${MAX_WITNESSES} of them witnesses.`);
  if (isWitness && current.newcomer) return refuse('Another witness is still being admitted.', true);
  if (!isWitness && witnesses === 0)
    return refuse(
      `${offered.role === 'indexer' ? 'An indexer' : 'A second executor'} needs the circle to have a witness.`,
      true,
    );

  return {
    roster: {
      ...current,
      version: current.version + 1,
      members: sorted([...members, { key, name, role: offered.role, writer, invite }], (each) => each.key),
      base: current.base ?? writer,
      newcomer: isWitness && witnesses > 0 ? key : current.newcomer,
    },
  };
}
