// The file that outlives a circle. It is an executor's invite that never expires, and so holds the keys to every run.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { nodeKeysOf } from '../core/keys/identity.ts';
import { createInvite, type Membership, redeemInvite } from '../core/keys/membership.ts';
import { CLUSTER_FILE } from '../core/node/data-directory.ts';
import { FreeholdError } from '../core/node/errors.ts';
import { MAX_PASTED_BYTES, parseJson, readText } from '../core/node/user-text.ts';
import { toHex } from '../core/protocol/bytes.ts';
import { directoriesIn } from './cluster/layout.ts';
import { type Enrolled, readEnrolled } from './enrolment.ts';

const FORMAT = 1;
const KIND = 'freehold recovery keys';
const NEVER_MS = 8.64e15;

export interface RecoveryKeys extends Pick<Membership, 'circle' | 'bootstrap' | 'liveness'> {
  keyholder: Uint8Array;
}

/** In a cluster's directory, any executor that is left will do. */
export async function executorIn(data: string): Promise<Enrolled & { recovery: RecoveryKeys }> {
  const [first] = existsSync(join(data, CLUSTER_FILE)) ? await directoriesIn(data, 'executor') : [];
  const enrolled = await readEnrolled(first ?? data);
  const { keyholder, role } = enrolled.membership;
  if (keyholder && role === 'executor')
    return { ...enrolled, recovery: { ...enrolled.membership, keyholder } };
  throw new FreeholdError('USAGE', `Only an executor has the circle's keys, and ${data} is its ${role}.`);
}

export function formatRecoveryKeys({ keys, membership }: Enrolled): string {
  const invite = createInvite(keys, membership, { role: 'executor', expiresAtMs: NEVER_MS });
  return `${JSON.stringify({ format: FORMAT, kind: KIND, circle: toHex(membership.circle), invite }, null, 2)}\n`;
}

export async function readRecoveryKeys(file: string): Promise<RecoveryKeys & { invite: string }> {
  const invalid = new FreeholdError(
    'BACKUP_INVALID',
    `${file} is not what \`freehold backup\` writes, or it is damaged.`,
  );
  const unlessUnreadable = (error: unknown): never => {
    const { code } = FreeholdError.from(error);
    throw code === 'FILE_UNREADABLE' || code === 'FORMAT_UNSUPPORTED' ? error : invalid;
  };
  const read = async (): Promise<RecoveryKeys & { invite: string }> => {
    const shown = parseJson(await readText(file, MAX_PASTED_BYTES), file);
    const { format } = z.object({ format: z.int() }).parse(shown);
    if (format !== FORMAT)
      throw new FreeholdError(
        'FORMAT_UNSUPPORTED',
        `${file} has format ${format}, and this release reads format ${FORMAT}.`,
      );
    const { invite } = z.object({ invite: z.string() }).parse(shown);
    const membership = redeemInvite(invite, nodeKeysOf(new Uint8Array(32)), undefined, 0);
    if (!membership.keyholder) throw invalid;
    return { ...membership, keyholder: membership.keyholder, invite };
  };
  return read().catch(unlessUnreadable);
}
