// How a roster shrinks, and how parties agree to its growth: they co-sign a motion.
import { sameBytes } from './bytes.ts';
import { type Infer, optional, sorted, struct, uint, versioned } from './codec.ts';
import { type Vote, withheldConsent } from './consent.ts';
import { inviteIdOf, offer } from './enrolment.ts';
import { hash32 } from './hash.ts';
import { type Refusal, refuse } from './refusal.ts';
import {
  circleOf,
  finalityQuorum,
  isEndorsed,
  keysOf,
  MAX_FORMER_MEMBERS,
  type Member,
  memberOf,
  nextRoster,
  partiesOf,
  type Roster,
  secretWraps,
  witnessSetOf,
} from './roster.ts';
import { type Endorsement, endorsements, publicKey, statement } from './signature.ts';

/** The next generation of the circle's secret, for each executor and indexer that stays. */
const rotation = struct({ recovery: publicKey, wraps: secretWraps });
export type Rotation = Infer<typeof rotation>;

const motion = versioned(
  'motion',
  1,
  struct({
    circle: hash32,
    /** Of the roster that it changes, so that a consent cannot be kept for another day. */
    version: uint,
    removes: optional(publicKey),
    rotation: optional(rotation),
    admits: optional(offer),
  }),
);
export type Motion = Infer<typeof motion>;
export const MOTION = statement('motion', motion);

export const signedMotion = struct({ motion, signatures: endorsements });
export type SignedMotion = Infer<typeof signedMotion>;

/** Signed by a witness that has copied what the others hold, over the witness set under which it did. */
export const CAUGHT_UP = statement('caught up', hash32);

export type Change = { roster: Roster } | { refused: Refusal };

/** A party removes its own executors and indexers by itself. All else shifts power, and needs a majority of parties. */
function voteOn({ removes, admits }: Motion, roster: Roster): Vote {
  const { members } = roster;
  const removed = removes && memberOf(roster, removes);
  const isOwnAffair =
    removed &&
    !admits &&
    removed.role !== 'witness' &&
    members.some((each) => each !== removed && each.role === 'executor' && each.party === removed.party);
  const parties = partiesOf(roster);
  return isOwnAffair
    ? { parties: [removed.party], quorum: 1, members }
    : { parties, quorum: finalityQuorum(parties.length), members };
}

export function reduceMotion(current: Roster, { motion: moved, signatures }: SignedMotion): Change {
  const { circle, version, removes, admits } = moved;
  if (!sameBytes(circle, circleOf(current.founder)) || (!removes && !admits))
    return refuse('REQUEST_INVALID', 'It changes nothing in this circle.');
  if (version !== current.version)
    return refuse('CONFLICT', "The circle's members have changed since it was drafted. Draft it again.");
  const removed = removes && memberOf(current, removes);
  if (removed === undefined) return refuse('REQUEST_INVALID', 'The circle has no such member.');
  const next = { ...nextRoster(current), vacancy: admits ? inviteIdOf(admits) : current.vacancy };
  const change = removed ? remove(next, removed, moved.rotation, signatures) : { roster: next };
  if ('refused' in change) return change;
  return withheldConsent(MOTION, moved, signatures, voteOn(moved, current)) ?? change;
}

function remove(next: Roster, removed: Member, keys: Rotation | null, signatures: Endorsement[]): Change {
  const { key, role } = removed;
  if (role !== 'indexer' && keysOf(next, role).length === 1)
    return refuse('REQUEST_INVALID', `A circle keeps at least one ${role}. Add another first.`);
  if (next.former.length + Number(Boolean(next.leaver ?? next.replaced)) >= MAX_FORMER_MEMBERS)
    return refuse('REQUEST_INVALID', `A circle can remove ${MAX_FORMER_MEMBERS} members in its life.`);
  if (role === 'witness') {
    // A newcomer that never arrives must be removable, or it would hold up every later change.
    if (next.leaver || (next.newcomer && !sameBytes(next.newcomer, key)))
      return refuse('CONFLICT', 'Another witness is still joining or leaving. Try again when it has.');
    return { roster: { ...next, leaver: key, replaced: null } };
  }
  const rest = without(next, removed);
  const readers = rest.members.filter((each) => each.role !== 'witness');
  const isForAll =
    keys?.wraps.length === readers.length &&
    readers.every((each, at) => keys.wraps[at] && sameBytes(keys.wraps[at].to, each.key));
  // Whoever drew the new secret knows it.
  const isByOneThatStays = signatures.some(({ signer }) => memberOf(rest, signer)?.role === 'executor');
  if (!keys || !isForAll || !isByOneThatStays)
    return refuse('REQUEST_INVALID', `Removing an ${role} needs new keys from an executor that stays.`);
  return { roster: { ...rest, ...keys, generation: next.generation + 1 } };
}

function without(roster: Roster, gone: Member): Roster {
  return {
    ...roster,
    members: roster.members.filter((each) => each !== gone),
    former: sorted([...roster.former, gone], ({ key }) => key),
  };
}

/**
 * The barrier that ends a change of witnesses. A newcomer's own word ends its admission. A leaver goes once a majority
 * of those who stay have each copied from a majority of the old set, so that they hold all that it ever certified.
 */
export function reduceBarrier(current: Roster, signatures: Endorsement[]): Roster | undefined {
  const { leaver, newcomer } = current;
  const copiers = leaver
    ? keysOf(current, 'witness').filter((key) => !sameBytes(key, leaver))
    : [newcomer ?? []].flat();
  if (!isEndorsed(CAUGHT_UP, witnessSetOf(current), signatures, copiers)) return undefined;
  const next = { ...nextRoster(current), newcomer: null, leaver: current.replaced, replaced: null };
  const gone = leaver && memberOf(next, leaver);
  return gone ? without(next, gone) : next;
}
