// Founding, inviting and joining. Each works on a data directory alone, and contacts nobody.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { loadNodeKeys, NODE_SECRET, type NodeKeys, nodeKeysOf } from '../core/keys/identity.ts';
import { Keyholder } from '../core/keys/keyholder.ts';
import {
  founding,
  type Membership,
  readMembership,
  redeemInvite,
  writeMembership,
} from '../core/keys/membership.ts';
import { API_TOKEN, DataDirectory, isOwned, readSecret } from '../core/node/data-directory.ts';
import { writeDurably } from '../core/node/durable-file.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { sameBytes, toHex } from '../core/protocol/bytes.ts';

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
  wanted: Partial<Pick<Membership, 'name' | 'bootstrap' | 'liveness'>>,
): Promise<Enrolled> {
  const before = await readMembership(data);
  if (before?.enrolment)
    throw new FreeholdError('USAGE', `${data} has joined a circle already. Choose another --data.`);
  if (before && (wanted.name ?? before.name) !== before.name)
    throw new FreeholdError(
      'USAGE',
      `${data} has founded its circle as ${before.name}, and a member keeps its name.`,
    );
  const keys = await keysIn(data);
  const membership = founding(keys, {
    name: wanted.name ?? before?.name ?? 'executor',
    bootstrap: wanted.bootstrap ?? before?.bootstrap ?? [],
    liveness: wanted.liveness ?? before?.liveness ?? 'standard',
  });
  // A circle that adopted another's runs has that one's keys.
  return saveEnrolled(data, {
    keys,
    membership: { ...membership, keyholder: before?.keyholder ?? membership.keyholder },
  });
}

/** A node whose invite was refused may join again with another. */
export async function joinCircle(data: string, invite: string, name: string | undefined): Promise<Enrolled> {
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

/** A new executor's token is the one that every executor of the circle accepts. */
export async function saveEnrolled(data: string, enrolled: Enrolled): Promise<Enrolled> {
  const { keyholder } = enrolled.membership;
  const tokenFile = join(data, 'keys', API_TOKEN);
  if (keyholder && !existsSync(tokenFile))
    await writeDurably(tokenFile, `${toHex(new Keyholder(keyholder).apiToken)}\n`);
  await writeMembership(data, enrolled.membership);
  return enrolled;
}
