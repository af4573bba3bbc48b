// A development cluster on disk: one data directory for each member, side by side.
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import {
  createInvite,
  type Membership,
  readMembership,
  writeMembership,
} from '../../core/keys/membership.ts';
import { CLUSTER_FILE, isOwned } from '../../core/node/data-directory.ts';
import { writeDurably } from '../../core/node/durable-file.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { HostPort } from '../../core/node/network.ts';
import { type Role, ROLES } from '../../core/protocol/roster.ts';
import { foundCircle, joinCircle, readEnrolled } from '../enrolment.ts';

const EXECUTORS = 2;
const WITNESSES = 3;
const INVITE_MS = 365 * 24 * 3_600_000;

/** It counts the names that have been used, since the roster keeps that of a lost member. */
const clusterFile = z.object({
  format: z.literal(1),
  executors: z.int().min(0),
  indexers: z.int().min(0).default(0),
});

export interface Place {
  data: string;
  membership: Membership;
}

/** Those of one role's members that are there. */
export async function directoriesIn(root: string, role: Role): Promise<string[]> {
  const names = (await readdir(root)).filter((name) => name.startsWith(`${role}-`));
  return names.sort().map((name) => join(root, name));
}

/** The members whose directories are there, executors first. */
export async function placesIn(root: string): Promise<Place[]> {
  const names = await readdir(root).catch((): string[] => []);
  if (names.includes('store'))
    throw new FreeholdError(
      'USAGE',
      `${root} holds the data of a single node. Choose another --data for a cluster.`,
    );
  const places = [];
  for (const name of names.filter((each) => /^(executor|witness|indexer)-\d+$/.test(each)).sort()) {
    const data = join(root, name);
    if (isOwned(data))
      throw new FreeholdError(
        'DATA_LOCKED',
        `${data} is in use. Stop its process, or choose another --data.`,
      );
    const membership = await readMembership(data);
    if (membership) places.push({ data, membership });
  }
  return places.sort((a, b) => ROLES.indexOf(a.membership.role) - ROLES.indexOf(b.membership.role));
}

/** Founds the circle, or replaces its lost executors and indexer, and tells every member where the bootstrap node is now. */
export async function layOut(root: string, bootstrap: HostPort): Promise<Place[]> {
  await mkdir(root, { recursive: true, mode: 0o700 });
  const isNew = !existsSync(join(root, CLUSTER_FILE));
  const named = isNew ? { format: 1, executors: 1, indexers: 0 } : await namesUsed(root);
  if (isNew) {
    await writeFile(join(root, '.gitignore'), '*\n', { flag: 'wx' }).catch(() => undefined);
    await foundCircle(join(root, 'executor-1'), { name: 'executor-1', liveness: 'lan' });
  }
  const found = await placesIn(root);
  const executors = found.filter(({ membership }) => membership.role === 'executor');
  if (!executors[0])
    throw new FreeholdError(
      'DATA_INVALID',
      `Every executor of ${root} is gone, and with them the keys to its runs. Choose another --data.`,
    );

  const { keys, membership } = await readEnrolled(executors[0].data);
  const add = (role: Role, name: string): Promise<unknown> =>
    joinCircle(
      join(root, name),
      createInvite(keys, membership, { role, expiresAtMs: Date.now() + INVITE_MS }),
      name,
    );
  for (let count = isNew ? 1 : executors.length; count < EXECUTORS; count++)
    await add('executor', `executor-${++named.executors}`);
  if (!found.some(({ membership: { role } }) => role === 'indexer'))
    await add('indexer', `indexer-${++named.indexers}`);
  // A lost witness is not replaced: it would still count, and the quorum would rise.
  for (let number = 1; isNew && number <= WITNESSES; number++) await add('witness', `witness-${number}`);
  await writeDurably(join(root, CLUSTER_FILE), `${JSON.stringify(named)}\n`);

  const places = await placesIn(root);
  for (const place of places)
    await writeMembership(place.data, { ...place.membership, bootstrap: [bootstrap] });
  return places;
}

async function namesUsed(root: string): Promise<z.infer<typeof clusterFile>> {
  const file = join(root, CLUSTER_FILE);
  try {
    return clusterFile.parse(JSON.parse(await readFile(file, 'utf8')));
  } catch {
    throw new FreeholdError('DATA_INVALID', `${file} is damaged, or was written by a later release.`);
  }
}
