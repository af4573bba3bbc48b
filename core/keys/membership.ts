// What a node keeps of its circle, and the invite from which a newcomer makes its own.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isoOf } from '../node/dates.ts';
import { writeDurably } from '../node/durable-file.ts';
import { codeOf, FreeholdError } from '../node/errors.ts';
import { MAX_BOOTSTRAP_NODES } from '../node/network.ts';
import { sameBytes } from '../protocol/bytes.ts';
import {
  decode,
  encode,
  fixed,
  type Infer,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  versioned,
} from '../protocol/codec.ts';
import { APPLICANT, enrolment, invitation, type Offer, OFFER } from '../protocol/enrolment.ts';
import { digest, hash32 } from '../protocol/hash.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import {
  circleOf,
  DEFAULT_PARTY,
  MAX_FORMER_MEMBERS,
  memberName,
  partyName,
  role,
  type Role,
} from '../protocol/roster.ts';
import { keyPairFromSeed } from '../protocol/signature.ts';
import { KEY_BYTES, randomBytes } from './cipher.ts';
import type { NodeKeys } from './identity.ts';
import { type Reach, readerSecret } from './key-reader.ts';
import { shareOf } from './rotation.ts';

const INVITE_PREFIX = 'freehold:';
const CHECK_BYTES = 4;

const secret = fixed(KEY_BYTES);
const access = {
  /** Lets a peer find the circle's swarm and connect. */
  admission: secret,
  /** Gives every key that executors share. No other role has it. */
  keyholder: optional(secret),
  /** An indexer's. */
  reader: optional(readerSecret),
  /** Whichever of those two it has, for each later generation. */
  rotations: list(secret, MAX_FORMER_MEMBERS),
  /** Gives the keys that the executors of one party share. */
  partySecret: optional(secret),
  bootstrap: list(struct({ host: text(253), port: uint }), MAX_BOOTSTRAP_NODES),
  liveness: oneOf('timing', ['standard', 'lan']),
};

const membership = versioned(
  'membership',
  1,
  // The founder has no enrolment.
  struct({
    circle: hash32,
    role,
    name: memberName,
    party: partyName,
    ...access,
    enrolment: optional(enrolment),
  }),
);
export type Membership = Infer<typeof membership>;

const inviteFields = { invitation, ticket: secret, ...access };
const inviteBody = struct(inviteFields);
/** The check finds a slip in pasting, which would otherwise show only as a circle that never answers. */
const invite = versioned('invite', 1, struct({ ...inviteFields, check: fixed(CHECK_BYTES) }));
const checkOf = (body: Infer<typeof inviteBody>): Uint8Array =>
  digest('invite check', encode(inviteBody, body)).subarray(0, CHECK_BYTES);

const fileOf = (data: string): string => join(data, 'keys', 'circle');

/** The circle that a node's own keys found. Every executor is in one, whether or not it has run `init`. */
export function founding(
  keys: NodeKeys,
  {
    party = DEFAULT_PARTY,
    ...as
  }: Pick<Membership, 'name' | 'bootstrap' | 'liveness'> & { party?: string | undefined },
): Membership {
  const secrets = { admission: keys.derive('admission'), keyholder: keys.derive('keyholder'), reader: null };
  const own = { party, partySecret: keys.derive('party'), rotations: [] };
  return {
    circle: circleOf(keys.keyPair.publicKey),
    role: 'executor',
    ...as,
    ...secrets,
    ...own,
    enrolment: null,
  };
}

/** The secret of the latest generation, which only an executor has. */
export const latestSecretIn = ({
  keyholder,
  rotations,
}: Pick<Membership, 'keyholder' | 'rotations'>): Uint8Array | null =>
  keyholder && (rotations.at(-1) ?? keyholder);

export async function readMembership(data: string): Promise<Membership | undefined> {
  try {
    return decode(membership, Buffer.from(await readFile(fileOf(data), 'utf8'), 'hex'));
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    if (codeOf(error) === 'FORMAT_UNSUPPORTED') throw FreeholdError.from(error);
    throw new FreeholdError(
      'DATA_INVALID',
      `${fileOf(data)} is damaged or unreadable. Restore it from a backup.`,
    );
  }
}

export function writeMembership(data: string, member: Membership): Promise<void> {
  return writeDurably(fileOf(data), `${Buffer.from(encode(membership, member)).toString('hex')}\n`);
}

export interface Wanted {
  role: Role;
  expiresAtMs: number;
  reach?: Reach;
  /** For the first member of another organisation. */
  party?: string | undefined;
  replaces?: Uint8Array | undefined;
}

/** One line of text that admits one node. It is a secret until it is used, and its keys stay so afterwards. */
export function createInvite(keys: NodeKeys, member: Membership, wanted: Wanted): string {
  const { role: given, expiresAtMs, reach = 'payloads', party = member.party, replaces = null } = wanted;
  const foundsParty = party !== member.party;
  if (member.role === 'indexer')
    throw new FreeholdError('USAGE', 'An indexer only reads, and invites nobody. Ask an executor.');
  if (!member.keyholder && (given !== 'witness' || foundsParty))
    throw new FreeholdError(
      'USAGE',
      `A witness has no keys to give ${foundsParty ? 'another party' : `an ${given}`}. Ask an executor for the invite.`,
    );
  const newcomer = { role: given, isStructureOnly: given === 'indexer' && reach === 'structure' };
  const secrets = given === 'witness' || !member.keyholder ? [] : [member.keyholder, ...member.rotations];
  const [first = null, ...rotations] = secrets.map((each) => shareOf(each, newcomer));
  const held = {
    keyholder: given === 'executor' ? first : null,
    reader: given === 'indexer' && first ? { reach, secret: first } : null,
    rotations,
    partySecret: given === 'executor' && !foundsParty ? member.partySecret : null,
  };
  const ticket = randomBytes(KEY_BYTES);
  const offer: Offer = {
    ...newcomer,
    circle: member.circle,
    expiresAtMs,
    inviter: keys.keyPair.publicKey,
    ticket: keyPairFromSeed(ticket).publicKey,
    party,
    foundsParty,
    generation: rotations.length,
    replaces,
  };
  const signed = { offer, signature: OFFER.sign(offer, keys.keyPair) };
  const body = { ...member, invitation: signed, ticket, ...held };
  const encoded = encode(invite, { ...body, check: checkOf(body) });
  return INVITE_PREFIX + Buffer.from(encoded).toString('base64url');
}

/** Without a name, the node is called by its role and the start of its key. */
export function redeemInvite(
  pasted: string,
  keys: NodeKeys,
  name: string | undefined,
  nowMs: number,
): Membership {
  const { invitation: signed, ticket, ...given } = parseInvite(pasted);
  const { offer } = signed;
  if (offer.expiresAtMs < nowMs) {
    const expiry = isoOf(offer.expiresAtMs);
    throw new FreeholdError('INVITE_INVALID', `The invite expired at ${expiry}. Ask for another.`);
  }
  const key = keys.keyPair.publicKey;
  const applicant = {
    key,
    name: name ?? `${offer.role}-${Buffer.from(key.subarray(0, 3)).toString('hex')}`,
    writer: offer.role === 'witness' ? keys.writer.coreKey : null,
  };
  const signature = APPLICANT.sign(applicant, keyPairFromSeed(ticket));
  const { admission, keyholder, reader, rotations, partySecret, bootstrap, liveness } = given;
  return {
    circle: offer.circle,
    role: offer.role,
    name: applicant.name,
    party: offer.party,
    admission,
    keyholder,
    reader,
    rotations,
    // The inviter of a new party must not know its secret, or it could pass its own code off as that party's.
    partySecret: keyholder && (offer.foundsParty ? keys.derive('party') : partySecret),
    bootstrap,
    liveness,
    enrolment: { invitation: signed, applicant, signature },
  };
}

export const offerIn = (pasted: string): Offer => parseInvite(pasted).invitation.offer;

function parseInvite(pasted: string): Infer<typeof invite> {
  // Mail and chat break long lines.
  const line = pasted.replace(/\s/g, '');
  try {
    const parsed = decode(invite, Buffer.from(line.slice(INVITE_PREFIX.length), 'base64url'));
    const { offer, signature } = parsed.invitation;
    const isWhole =
      sameBytes(parsed.check, checkOf(parsed)) && OFFER.isSigned(offer, offer.inviter, signature);
    if (line.startsWith(INVITE_PREFIX) && isWhole) return parsed;
  } catch (error) {
    const isNewer = error instanceof ProtocolError && error.code === 'FORMAT_UNSUPPORTED';
    if (isNewer && line.startsWith(INVITE_PREFIX)) throw FreeholdError.from(error);
  }
  throw new FreeholdError(
    'INVITE_INVALID',
    `This is not a whole invite. Paste all of the line that begins with "${INVITE_PREFIX}".`,
  );
}
