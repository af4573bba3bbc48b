// How a roster grows: a member signs an invitation, and whoever holds its ticket redeems it once.
import { sameBytes } from './bytes.ts';
import { bool, encode, type Infer, optional, sorted, struct, uint } from './codec.ts';
import { digest, hash32 } from './hash.ts';
import {
  circleOf,
  hasRole,
  keysOf,
  MAX_FORMER_MEMBERS,
  MAX_MEMBERS,
  MAX_WITNESSES,
  memberName,
  memberOf,
  nextRoster,
  partiesOf,
  partyName,
  role,
  type Roster,
} from './roster.ts';
import { publicKey, signature, statement } from './signature.ts';

export const offer = struct({
  circle: hash32,
  role,
  expiresAtMs: uint,
  inviter: publicKey,
  /** The invite holds the secret half, so seeing an enrolment does not let anyone redeem it. */
  ticket: publicKey,
  /** The inviter's, unless the newcomer is the first of another. */
  party: partyName,
  foundsParty: bool,
  isStructureOnly: bool,
  /** The last generation of the circle's secret that the invite carries. */
  generation: uint,
  /** A witness that is to leave once this one has caught up. */
  replaces: optional(publicKey),
});
export type Offer = Infer<typeof offer>;
export const OFFER = statement('invite', offer);
export const invitation = struct({ offer, signature });

export const inviteIdOf = (of: Offer): Uint8Array => digest('invite id', encode(offer, of));

/** Among several parties, none adds a witness or a further party by itself. */
export const needsConsent = ({ role: wanted, foundsParty }: Offer, roster: Roster): boolean =>
  partiesOf(roster).length > 1 && (wanted === 'witness' || foundsParty);

export const applicant = struct({ key: publicKey, name: memberName, writer: optional(hash32) });
export const APPLICANT = statement('enrolment', applicant);

export const enrolment = struct({ invitation, applicant, signature });
export type Enrolment = Infer<typeof enrolment>;

/** `mayPass` says that the same enrolment may be accepted later. */
export type Admission = { roster: Roster } | { refused: string; mayPass: boolean };

const refuse = (reason: string, mayPass = false): Admission => ({ refused: reason, mayPass });

/** Expiry needs a clock, so the member that receives an enrolment checks that before proposing it. */
export function enrol(current: Roster, request: Enrolment): Admission {
  const { offer: offered } = request.invitation;
  const { key, name, writer } = request.applicant;
  const isWitness = offered.role === 'witness';
  const isAuthentic =
    sameBytes(offered.circle, circleOf(current.founder)) &&
    OFFER.isSigned(offered, offered.inviter, request.invitation.signature) &&
    APPLICANT.isSigned(request.applicant, offered.ticket, request.signature) &&
    isWitness === (writer !== null);
  if (!isAuthentic) return refuse('The invite is not one of this circle.');
  if (memberOf(current, key)) return refuse('This node is a member already.', true);
  const refusal =
    refusalOfApplicant(current, request) ??
    refusalOfOffer(current, offered) ??
    reasonToWait(current, offered);
  if (refusal) return refusal;

  const { role: given, party, isStructureOnly } = offered;
  const member = { key, name, role: given, party, isStructureOnly, writer, invite: inviteIdOf(offered) };
  const isNewcomer = isWitness && keysOf(current, 'witness').length > 0;
  return {
    roster: {
      ...nextRoster(current),
      members: sorted([...current.members, member], (each) => each.key),
      base: current.base ?? writer,
      ...(isNewcomer && { newcomer: key, replaced: offered.replaces }),
    },
  };
}

function refusalOfApplicant({ members, former }: Roster, request: Enrolment): Admission | undefined {
  const { key, name, writer } = request.applicant;
  const invite = inviteIdOf(request.invitation.offer);
  if (former.some((each) => sameBytes(each.key, key)))
    return refuse('This node has been removed from the circle. Join from a new directory.');
  if ([...members, ...former].some((each) => each.invite && sameBytes(each.invite, invite)))
    return refuse('The invite has been used. Ask for another.');
  // It could never become an indexer, and would hold up every later witness.
  if (writer && members.some((each) => each.writer && sameBytes(each.writer, writer)))
    return refuse("The node claims another witness's core.");
  if (members.some((each) => each.name === name))
    return refuse(`A member is already called ${JSON.stringify(name)}. Join again with another --name.`);
  return undefined;
}

function refusalOfOffer(current: Roster, offered: Offer): Admission | undefined {
  const { members, former } = current;
  const { party, foundsParty, replaces } = offered;
  const isWitness = offered.role === 'witness';
  // A witness is blind, and must not be able to let in a party that the executors would trust with runs.
  // An indexer has no vote, and must not get one through witnesses of its own.
  const inviter = memberOf(current, offered.inviter);
  const mayInvite =
    inviter?.role === 'executor' || (isWitness && !foundsParty && inviter?.role === 'witness');
  if (!mayInvite || (!foundsParty && party !== inviter.party))
    return refuse('The invite comes from a node that may not give it.');
  if (foundsParty && members.some((each) => each.party === party))
    return refuse(`The circle has a party ${JSON.stringify(party)}. Only its own members invite into it.`);
  if (!isWitness && offered.generation !== current.generation)
    return refuse("The circle's keys have changed since the invite was made. Ask for another.");
  if (members.length === MAX_MEMBERS || (isWitness && keysOf(current, 'witness').length === MAX_WITNESSES))
    return refuse(`A circle has at most ${MAX_MEMBERS} members, ${MAX_WITNESSES} of them witnesses.`);
  if (
    replaces &&
    !(isWitness && hasRole(current, replaces, 'witness') && former.length < MAX_FORMER_MEMBERS - 1)
  )
    return refuse('The witness that the invite replaces cannot be removed, or has gone. Ask for another.');
  return undefined;
}

function reasonToWait(current: Roster, offered: Offer): Admission | undefined {
  const { newcomer, leaver, vacancy } = current;
  if (needsConsent(offered, current) && !(vacancy && sameBytes(vacancy, inviteIdOf(offered))))
    return refuse('The other parties have not agreed to this invite. See `freehold member add`.', true);
  if (offered.role === 'witness')
    return (newcomer ?? leaver) ? refuse('Another witness is still joining or leaving.', true) : undefined;
  const who = offered.role === 'indexer' ? 'An indexer' : 'A second executor';
  return keysOf(current, 'witness').length === 0
    ? refuse(`${who} needs the circle to have a witness.`, true)
    : undefined;
}
