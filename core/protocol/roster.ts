// Who is in a circle. Each roster is signed by the authority of the one before, so the whole chain verifies
// from the circle's id alone.
import { sameBytes } from './bytes.ts';
import { encode, type Infer, list, oneOf, optional, set, struct, text, uint, versioned } from './codec.ts';
import { digest, hash32 } from './hash.ts';
import { ProtocolError } from './protocol-error.ts';
import {
  type Endorsement,
  endorsements,
  publicKey,
  publicKeys,
  type Statement,
  statement,
} from './signature.ts';

export const MAX_MEMBERS = 64;
export const MAX_WITNESSES = 15;

export const ROLES = ['executor', 'witness', 'indexer'] as const;
export const role = oneOf('role', ROLES);
export type Role = Infer<typeof role>;
export const memberName = text(64);

const member = struct({
  key: publicKey,
  name: memberName,
  role,
  /** A witness's core in the circle's Autobase. */
  writer: optional(hash32),
  /** The invite that it used up. The founder has none. */
  invite: optional(hash32),
});
export type Member = Infer<typeof member>;

export const roster = versioned(
  'roster',
  1,
  struct({
    founder: publicKey,
    version: uint,
    members: set(member, MAX_MEMBERS, ({ key }) => key),
    /** The key of the Autobase, which is the first witness's core. */
    base: optional(hash32),
    /** A witness that is still copying from the others. No other is admitted meanwhile. */
    newcomer: optional(publicKey),
    /** The key by which a new circle may adopt this one's runs, and read them at a custodian. */
    recovery: optional(publicKey),
    /** In a circle that adopted the runs of another: that one's last roster, and a key that was used once for them. */
    adoption: optional(struct({ previous: hash32, signer: publicKey })),
  }),
);
export type Roster = Infer<typeof roster>;
export const ROSTER = statement('roster', roster);

const certifiedRoster = struct({ roster, signatures: endorsements });
export type CertifiedRoster = Infer<typeof certifiedRoster>;
export const rosterChain = list(certifiedRoster, 4 * MAX_MEMBERS);

export const hashRoster = (of: Roster): Uint8Array => digest('roster', encode(roster, of));

export const circleOf = (founder: Uint8Array): Uint8Array => digest('circle', founder);

export function keysOf({ members }: Roster, wanted: Role): Uint8Array[] {
  return members.filter((each) => each.role === wanted).map(({ key }) => key);
}

export function hasRole({ members }: Roster, key: Uint8Array, wanted: Role): boolean {
  return members.some((each) => each.role === wanted && sameBytes(each.key, key));
}

const witnessSets = new WeakMap<Roster, Uint8Array>();

/** Names the configuration under which a witness votes. Admitting an executor leaves it as it is. */
export function witnessSetOf(of: Roster): Uint8Array {
  const known = witnessSets.get(of);
  const named = known ?? digest('witness set', of.founder, encode(publicKeys, keysOf(of, 'witness')));
  if (!known) witnessSets.set(of, named);
  return named;
}

/** How many of `witnesses` make an event final. Autobase fixes this at a majority. */
export const finalityQuorum = (witnesses: number): number => Math.floor(witnesses / 2) + 1;

/** How many must acknowledge a head, so that it meets every quorum, and any other head in an honest signer. */
export function ackThreshold(witnesses: number, faulty: number): number {
  const meetsEveryQuorum = witnesses - finalityQuorum(witnesses) + 1;
  return Math.max(meetsEveryQuorum, Math.floor((witnesses + faulty) / 2) + 1);
}

/** Whether at least `needed` of `voters` signed. The encoding of `signatures` has ruled out duplicates. */
export function isEndorsed<T>(
  kind: Statement<T>,
  value: T,
  signatures: Endorsement[],
  voters: Uint8Array[],
  needed = finalityQuorum(voters.length),
): boolean {
  const isValid = ({ signer, signature }: Endorsement): boolean =>
    voters.some((voter) => sameBytes(voter, signer)) && kind.isSigned(value, signer, signature);
  return signatures.length >= needed && signatures.every(isValid);
}

/** Who signs the next roster: the witnesses, or the founder while there are none. */
export function authorityOf(current: Roster): Uint8Array[] {
  const witnesses = keysOf(current, 'witness');
  return witnesses.length > 0 ? witnesses : [current.founder];
}

/** Checks the rosters from `trusted` onwards. Those of a circle that adopted another's runs go on from that one's. */
export function verifyRosters(circle: Uint8Array, chain: CertifiedRoster[], trusted = 0): void {
  const isOurs = ({ founder }: Roster): boolean => sameBytes(circleOf(founder), circle);
  for (const [version, certified] of chain.entries()) {
    if (version < trusted) continue;
    const { roster: next, signatures } = certified;
    const previous = chain[version - 1]?.roster;
    // A recovery key begins another circle, and has no say in this one.
    const isSigned =
      previous && !sameBytes(previous.founder, next.founder)
        ? !isOurs(previous) && isAdoptionOf(previous, certified)
        : isEndorsed(ROSTER, next, signatures, previous ? authorityOf(previous) : [next.founder]);
    if (next.version !== version || !isSigned || (version === chain.length - 1 && !isOurs(next)))
      throw new ProtocolError('CERTIFICATE_INVALID', `Roster ${version} is not signed by this circle.`);
  }
}

function isAdoptionOf(previous: Roster, { roster: next, signatures }: CertifiedRoster): boolean {
  if (!previous.recovery || !next.adoption || !sameBytes(next.adoption.previous, hashRoster(previous)))
    return false;
  return isEndorsed(ROSTER, next, signatures, [next.founder, previous.recovery], 2);
}
