// Who is in a circle. Each roster is signed by the authority of the one before, so the whole chain verifies
// from the circle's id alone.
import { joinBytes, sameBytes } from './bytes.ts';
import {
  bool,
  bytes,
  encode,
  type Infer,
  list,
  oneOf,
  optional,
  set,
  struct,
  text,
  uint,
  versioned,
} from './codec.ts';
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
export const MAX_FORMER_MEMBERS = 128;
const MAX_ROSTERS = 1024;
/** The party of a founder that names none. */
export const DEFAULT_PARTY = 'main';

export const ROLES = ['executor', 'witness', 'indexer'] as const;
export const role = oneOf('role', ROLES);
export type Role = Infer<typeof role>;
export const memberName = text(64);
/** An organisation. Its members trust each other, and those of no other. */
export const partyName = text(64);

const member = struct({
  key: publicKey,
  name: memberName,
  role,
  party: partyName,
  /** For an indexer that has no key to payloads. */
  isStructureOnly: bool,
  /** A witness's core in the circle's Autobase. */
  writer: optional(hash32),
  /** The invite that it used up. The founder has none. */
  invite: optional(hash32),
});
export type Member = Infer<typeof member>;

/** A secret in a sealed box for each of some members. */
export const secretWraps = set(struct({ to: publicKey, box: bytes(128) }), MAX_MEMBERS, ({ to }) => to);

export const roster = versioned(
  'roster',
  1,
  struct({
    founder: publicKey,
    version: uint,
    members: set(member, MAX_MEMBERS, ({ key }) => key),
    /** Those that have been removed. What they signed stands, and neither their keys nor their invites serve again. */
    former: set(member, MAX_FORMER_MEMBERS, ({ key }) => key),
    /** The key of the Autobase, which is the first witness's core. */
    base: optional(hash32),
    /** A witness that is still copying from the others. No other is admitted meanwhile. */
    newcomer: optional(publicKey),
    /** The witness that is to leave once the newcomer has caught up. */
    replaced: optional(publicKey),
    /** A witness that is a member until the others have copied from each other. No other changes meanwhile. */
    leaver: optional(publicKey),
    /** The invite to which the parties have last agreed. */
    vacancy: optional(hash32),
    /** Of the secret to which runs' keys are wrapped. Only the roster that begins a generation has its wraps. */
    generation: uint,
    wraps: secretWraps,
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
export const rosterChain = list(certifiedRoster, MAX_ROSTERS);

export const hashRoster = (of: Roster): Uint8Array => digest('roster', encode(roster, of));

export const circleOf = (founder: Uint8Array): Uint8Array => digest('circle', founder);

export function foundingRoster(
  founder: Pick<Member, 'key' | 'name' | 'party'>,
  recovery: Uint8Array | null,
): Roster {
  const members: Member[] = [
    { ...founder, role: 'executor', isStructureOnly: false, writer: null, invite: null },
  ];
  const unchanging = { newcomer: null, replaced: null, leaver: null, vacancy: null };
  const keys = { generation: 0, wraps: [], recovery };
  return {
    founder: founder.key,
    version: 0,
    members,
    former: [],
    base: null,
    ...unchanging,
    ...keys,
    adoption: null,
  };
}

/** The roster that follows, before its change is made. */
export const nextRoster = (current: Roster): Roster => ({
  ...current,
  version: current.version + 1,
  wraps: [],
});

export const memberOf = ({ members }: Roster, key: Uint8Array): Member | undefined =>
  members.find((each) => sameBytes(each.key, key));

/** The parties that have a vote, which one with only indexers has not. */
export function partiesOf({ members, former }: Roster, withFormer = false): string[] {
  const voters = [...members, ...(withFormer ? former : [])].filter((each) => each.role !== 'indexer');
  return [...new Set(voters.map(({ party }) => party))].sort();
}

export function keysOf({ members }: Roster, wanted: Role): Uint8Array[] {
  return members.filter((each) => each.role === wanted).map(({ key }) => key);
}

export function hasRole({ members }: Roster, key: Uint8Array, wanted: Role): boolean {
  return members.some((each) => each.role === wanted && sameBytes(each.key, key));
}

/** For what was signed in the past, and may be shown only now. */
export function hasHadRole(of: Roster, key: Uint8Array, wanted: Role): boolean {
  return hasRole(of, key, wanted) || hasRole({ ...of, members: of.former }, key, wanted);
}

/**
 * While a witness leaves, every threshold is needed both with it and without. Of an even set, a majority is one of
 * the rest as well. Of an odd set that holds only for a majority which leaves it out, so there it gives no vote.
 */
export function isSilenced(of: Roster, witness: Uint8Array): boolean {
  return of.leaver !== null && sameBytes(of.leaver, witness) && keysOf(of, 'witness').length % 2 === 1;
}

const witnessSets = new WeakMap<Roster, Uint8Array>();

/** Names the configuration under which a witness votes. Admitting an executor leaves it as it is. */
export function witnessSetOf(of: Roster): Uint8Array {
  const known = witnessSets.get(of);
  if (known) return known;
  const leaver = encode(optional(publicKey), of.leaver);
  const named = digest(
    'witness set',
    of.founder,
    joinBytes(encode(publicKeys, keysOf(of, 'witness')), leaver),
  );
  witnessSets.set(of, named);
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

/** The last roster with this witness set, provided that each of a run's participants had come by then. */
export function rosterSpeakingFor(
  { participants }: { participants: string[] },
  witnessSet: Uint8Array,
  rosters: { roster: Roster }[],
): Roster | undefined {
  const under = rosters.findLast(({ roster: each }) => sameBytes(witnessSetOf(each), witnessSet))?.roster;
  return under && participants.every((party) => partiesOf(under, true).includes(party)) ? under : undefined;
}

/** For a file that names its circle only by these. Returns the last. */
export function verifyChain(chain: CertifiedRoster[]): Roster {
  const last = chain.at(-1)?.roster;
  if (!last) throw new ProtocolError('CERTIFICATE_INVALID', 'There is no roster.');
  verifyRosters(circleOf(last.founder), chain);
  return last;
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
