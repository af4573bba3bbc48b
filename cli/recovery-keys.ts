// The file that outlives a circle. It is an executor's invite that never expires, and so holds the keys to every run.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { nodeKeysOf } from '../core/keys/identity.ts';
import { createInvite, latestSecretIn, type Membership, redeemInvite } from '../core/keys/membership.ts';
import { recoveryKeysOf } from '../core/keys/recovery.ts';
import { CLUSTER_FILE } from '../core/node/data-directory.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { toHex } from '../core/protocol/bytes.ts';
import type { KeyPair } from '../core/protocol/signature.ts';
import { directoriesIn } from './cluster/layout.ts';
import { formatDocument, readDocument } from './documents.ts';
import { type Enrolled, readEnrolled } from './enrolment.ts';

const KIND = 'freehold recovery keys';
const NEVER_MS = 8.64e15;

export interface RecoveryKeys extends Membership {
  /** That of the latest generation. A custodian and an adoption take no other. */
  keyPair: KeyPair;
}

/** In a cluster's directory, any executor that is left will do. */
export async function executorIn(data: string): Promise<Enrolled & { recovery: RecoveryKeys }> {
  const [first] = existsSync(join(data, CLUSTER_FILE)) ? await directoriesIn(data, 'executor') : [];
  const enrolled = await readEnrolled(first ?? data);
  const [recovery, { role }] = [recoveryIn(enrolled.membership), enrolled.membership];
  if (recovery) return { ...enrolled, recovery };
  throw new FreeholdError('USAGE', `Only an executor has the circle's keys, and ${data} is its ${role}.`);
}

function recoveryIn(membership: Membership): RecoveryKeys | undefined {
  const secret = latestSecretIn(membership);
  return secret ? { ...membership, keyPair: recoveryKeysOf(secret) } : undefined;
}

export function formatRecoveryKeys({ keys, membership }: Enrolled): string {
  const invite = createInvite(keys, membership, { role: 'executor', expiresAtMs: NEVER_MS });
  return formatDocument(KIND, { circle: toHex(membership.circle), invite });
}

export async function readRecoveryKeys(file: string): Promise<RecoveryKeys & { invite: string }> {
  const invalid = new FreeholdError(
    'BACKUP_INVALID',
    `${file} is not what \`freehold backup\` writes, or it is damaged.`,
  );
  const { invite } = await readDocument(file, KIND, z.object({ invite: z.string() }), invalid);
  try {
    const recovery = recoveryIn(redeemInvite(invite, nodeKeysOf(new Uint8Array(32)), undefined, 0));
    if (recovery) return { ...recovery, invite };
  } catch (error) {
    if (FreeholdError.from(error).code === 'FORMAT_UNSUPPORTED') throw error;
  }
  throw invalid;
}
