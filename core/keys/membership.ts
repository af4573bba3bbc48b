// What a node keeps of its circle, and the invite from which a newcomer makes its own.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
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
import { APPLICANT, enrolment, invitation, OFFER } from '../protocol/enrolment.ts';
import { digest, hash32 } from '../protocol/hash.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { circleOf, memberName, role, type Role } from '../protocol/roster.ts';
import { keyPairFromSeed } from '../protocol/signature.ts';
import { KEY_BYTES, randomBytes } from './cipher.ts';
import type { NodeKeys } from './identity.ts';
import { type Reach, readerSecret, structureOnly } from './key-reader.ts';
import { Keyholder } from './keyholder.ts';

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
  bootstrap: list(struct({ host: text(253), port: uint }), MAX_BOOTSTRAP_NODES),
  liveness: oneOf('timing', ['standard', 'lan']),
};

const membership = versioned(
  'membership',
  1,
  // The founder has no enrolment.
  struct({ circle: hash32, role, name: memberName, ...access, enrolment: optional(enrolment) }),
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
  as: Pick<Membership, 'name' | 'bootstrap' | 'liveness'>,
): Membership {
  const secrets = { admission: keys.derive('admission'), keyholder: keys.derive('keyholder'), reader: null };
  return { circle: circleOf(keys.keyPair.publicKey), role: 'executor', ...as, ...secrets, enrolment: null };
}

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

/** One line of text that admits one node. It is a secret until it is used, and its keys stay so afterwards. */
export function createInvite(
  keys: NodeKeys,
  member: Membership,
  { reach = 'payloads', ...wanted }: { role: Role; expiresAtMs: number; reach?: Reach },
): string {
  if (member.role === 'indexer')
    throw new FreeholdError('USAGE', 'An indexer only reads, and invites nobody. Ask an executor.');
  if (wanted.role !== 'witness' && !member.keyholder)
    throw new FreeholdError(
      'USAGE',
      `A witness has no keys to give an ${wanted.role}. Ask an executor for the invite.`,
    );
  const keyholder = wanted.role === 'executor' ? member.keyholder : null;
  const whole = wanted.role === 'indexer' && member.keyholder && new Keyholder(member.keyholder).readerSecret;
  const reader = whole ? (reach === 'structure' ? structureOnly(whole) : whole) : null;
  const ticket = randomBytes(KEY_BYTES);
  const offer = {
    ...wanted,
    circle: member.circle,
    inviter: keys.keyPair.publicKey,
    ticket: keyPairFromSeed(ticket).publicKey,
  };
  const signed = { offer, signature: OFFER.sign(offer, keys.keyPair) };
  const body = { ...member, invitation: signed, ticket, keyholder, reader };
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
  const {
    invitation: signed,
    ticket,
    admission,
    keyholder,
    reader,
    bootstrap,
    liveness,
  } = parseInvite(pasted);
  const { offer } = signed;
  if (offer.expiresAtMs < nowMs) {
    const expiry = new Date(offer.expiresAtMs).toISOString();
    throw new FreeholdError('INVITE_INVALID', `The invite expired at ${expiry}. Ask for another.`);
  }
  const key = keys.keyPair.publicKey;
  const applicant = {
    key,
    name: name ?? `${offer.role}-${Buffer.from(key.subarray(0, 3)).toString('hex')}`,
    writer: offer.role === 'witness' ? keys.writer.coreKey : null,
  };
  const signature = APPLICANT.sign(applicant, keyPairFromSeed(ticket));
  return {
    circle: offer.circle,
    role: offer.role,
    name: applicant.name,
    admission,
    keyholder,
    reader,
    bootstrap,
    liveness,
    enrolment: { invitation: signed, applicant, signature },
  };
}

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
