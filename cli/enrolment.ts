// Founding, inviting and joining. Each works on a data directory alone, and contacts nobody.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { loadNodeKeys, NODE_SECRET, type NodeKeys, nodeKeysOf } from '../core/keys/identity.ts';
import {
  founding,
  type Membership,
  offerIn,
  readMembership,
  redeemInvite,
  writeMembership,
} from '../core/keys/membership.ts';
import { Party } from '../core/keys/party.ts';
import { API_TOKEN, DataDirectory, isOwned, readSecret } from '../core/node/data-directory.ts';
import { writeDurably } from '../core/node/durable-file.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { sameBytes, toHex } from '../core/protocol/bytes.ts';
import { DEFAULT_PARTY } from '../core/protocol/roster.ts';

export interface Enrolled {
  keys: NodeKeys;
  membership: Membership;
}

export async function readEnrolled(data: string): Promise<Enrolled> {
  const membership = await readMembership(data);
  if (membership) return { membership, keys: nodeKeysOf(await readSecret(data, NODE_SECRET)) };
  throw new FreeholdError(
    'USAGE',
    `${data} is in no circle. Found one with \`freehold init\`, or enter one with \`freehold join\`.`,
  );
}

/** Keeps the runs that the directory has. Repeating it changes only the bootstrap nodes and the timing. */
export async function foundCircle(
  data: string,
  wanted: Partial<Pick<Membership, 'name' | 'party' | 'bootstrap' | 'liveness'>>,
): Promise<Enrolled> {
  const before = await readMembership(data);
  if (before?.enrolment)
    throw new FreeholdError('USAGE', `${data} has joined a circle already. Choose another --data.`);
  if (before && (wanted.name ?? before.name) !== before.name)
    throw new FreeholdError(
      'USAGE',
      `${data} has founded its circle as ${before.name}, and a member keeps its name.`,
    );
  // Its runs name their party.
  const party = before?.party ?? (existsSync(join(data, 'store')) ? DEFAULT_PARTY : wanted.party);
  if ((wanted.party ?? party) !== party)
    throw new FreeholdError(
      'USAGE',
      `${data} is of the party ${party} already, and stays so. For another name, choose a new --data.`,
    );
  const keys = await keysIn(data);
  const membership = founding(keys, {
    party,
    name: wanted.name ?? before?.name ?? 'executor',
    bootstrap: wanted.bootstrap ?? before?.bootstrap ?? [],
    liveness: wanted.liveness ?? before?.liveness ?? 'standard',
  });
  // Its keys may have changed since, or be those of a circle whose runs it adopted.
  const { bootstrap, liveness } = membership;
  return saveEnrolled(data, { keys, membership: { ...(before ?? membership), bootstrap, liveness } });
}

/** A node whose invite was refused may join again with another. */
export async function joinCircle(
  data: string,
  invite: string,
  name: string | undefined,
  party?: string,
): Promise<Enrolled> {
  const offer = offerIn(invite);
  if (party !== undefined && !(offer.foundsParty && offer.party === party))
    throw new FreeholdError(
      'INVITE_INVALID',
      `The invite does not found the party ${party}. It leads into ${offer.foundsParty ? offer.party : `its inviter's, ${offer.party}, whose code this node would run`}.`,
    );
  const read = (keys: NodeKeys): Membership => redeemInvite(invite, keys, name, Date.now());
  // First with throwaway keys, so that a bad invite leaves no directory behind.
  const { circle, role } = read(nodeKeysOf(new Uint8Array(32)));
  const before = await readMembership(data);
  const isAgain = before?.enrolment && sameBytes(before.circle, circle) && before.role === role;
  if (!isAgain && (before || existsSync(join(data, 'store'))))
    throw new FreeholdError(
      'USAGE',
      `${data} belongs to another circle or role. Choose a new directory with --data.`,
    );
  const keys = await keysIn(data);
  return saveEnrolled(data, { keys, membership: read(keys) });
}

/** Makes them if there are none. */
export async function keysIn(data: string): Promise<NodeKeys> {
  if (isOwned(data)) return nodeKeysOf(await readSecret(data, NODE_SECRET));
  const directory = await DataDirectory.open(data);
  try {
    return await loadNodeKeys(directory);
  } finally {
    directory.close();
  }
}

/** A new executor's token is the one that every executor of its party accepts. */
export async function saveEnrolled(data: string, enrolled: Enrolled): Promise<Enrolled> {
  const { party, partySecret } = enrolled.membership;
  const tokenFile = join(data, 'keys', API_TOKEN);
  if (partySecret && !existsSync(tokenFile))
    await writeDurably(tokenFile, `${toHex(new Party(party, partySecret).apiToken)}\n`);
  await writeMembership(data, enrolled.membership);
  return enrolled;
}
