// An approval is a hook whose metadata has terms. Its payload is never stored: every reader makes it from the
// signatures, so a leader has no say in what the workflow is told.
import { z } from 'zod';
import { type Approval, APPROVAL_KEY, type ApprovalResponse } from '../../../core/engine/approval-terms.ts';
import { showAsJson } from '../../../core/engine/json-values.ts';
import { plainBytesAside } from '../../../core/engine/plain-bytes.ts';
import { openRemark } from '../../../core/journal/remarks.ts';
import type { Sealer } from '../../../core/journal/sealer.ts';
import {
  type HookGrant,
  isSoundGrant,
  MAX_RESPONDENTS,
  type Tally,
} from '../../../core/protocol/acts/ballot.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { MAX_DATE_MS } from '../../../core/node/dates.ts';

const time = z.int().min(0).max(MAX_DATE_MS).optional();
const metadata = z.object({
  [APPROVAL_KEY]: z.object({
    grantedTo: z.array(z.string().regex(/^[0-9a-f]{64}$/)).max(MAX_RESPONDENTS),
    quorum: z.int(),
    withinMs: time,
    byMs: time,
  }),
  about: z.unknown().optional(),
});

/** Undefined for the metadata of any other hook. */
export async function approvalIn(
  serialised: unknown,
  nowMs: number,
): Promise<{ grant: HookGrant; about: unknown } | undefined> {
  if (!(serialised instanceof Uint8Array)) return undefined;
  const plain = await plainBytesAside(serialised);
  if (!Buffer.from(plain.buffer, plain.byteOffset, plain.length).includes(APPROVAL_KEY)) return undefined;
  const { data } = metadata.safeParse(showAsJson(plain));
  if (!data) return undefined;
  const { grantedTo, quorum, withinMs, byMs } = data[APPROVAL_KEY];
  const deadlineMs = byMs ?? (withinMs === undefined ? null : Math.min(nowMs + withinMs, MAX_DATE_MS));
  const grant = { respondents: [...new Set(grantedTo)].sort().map(fromHex), quorum, deadlineMs };
  return isSoundGrant(grant) ? { grant, about: data.about ?? null } : undefined;
}

/** The deadline is left out, since it is counted from the clock of whoever recorded the hook. */
export function sameGrant(a: HookGrant | null | undefined, b: HookGrant | null | undefined): boolean {
  const termsOf = (grant: typeof a): string =>
    grant ? [grant.quorum, grant.deadlineMs === null, ...grant.respondents.map(toHex)].join() : '';
  return termsOf(a) === termsOf(b);
}

export function responsesOf({ responses }: Tally, sealer: Sealer): Promise<ApprovalResponse[]> {
  return Promise.all(
    responses.map(async ({ signer, approves, remark }) => {
      const reason = await openRemark(remark, sealer);
      return { key: toHex(signer), approved: approves, ...(reason !== undefined && { reason }) };
    }),
  );
}

export async function decisionOf(tally: Tally, sealer: Sealer): Promise<Approval> {
  const outcome = tally.outcome ?? 'expired';
  return { granted: outcome === 'granted', outcome, responses: await responsesOf(tally, sealer) };
}
