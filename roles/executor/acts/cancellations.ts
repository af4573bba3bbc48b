import { digestOfRemark, remarkOf, sealRemark } from '../../../core/journal/remarks.ts';
import { randomBytes } from '../../../core/keys/cipher.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { CANCELLATION, type Cancellation } from '../../../core/protocol/acts/cancellation.ts';
import { runRefOf } from '../../../core/protocol/acts/petition.ts';
import { REMARK_SALT_BYTES } from '../../../core/protocol/acts/remark.ts';
import { isShared } from '../../../core/protocol/charter.ts';
import { charterIn, type Dossier } from '../../../core/protocol/dossier.ts';
import { RUN_ID } from '../runs/genesis.ts';
import type { RunCalls } from '../runs/run-calls.ts';
import type { Docket } from './docket.ts';
import { type ReadingParts, sealerFor } from './readings.ts';

/** Covers a leader that must be challenged and replaced, with the standard timing. */
const ENDING_PATIENCE_MS = 45_000;
const MAX_REASON_LENGTH = 512;

export interface CancellationParts extends ReadingParts {
  party: { name: string };
  docket: Docket;
  calls: Pick<RunCalls, 'code' | 'runs.wait'>;
}

export async function dossierOf(
  { archive, standby }: Pick<ReadingParts, 'archive' | 'standby'>,
  runId: string,
): Promise<Dossier> {
  const dossier =
    (await archive.get(runId)) ?? (RUN_ID.test(runId) ? await standby.refresh(runId) : undefined);
  if (dossier) return dossier;
  throw new FreeholdError('RUN_NOT_FOUND', `There is no run ${JSON.stringify(runId)}.`);
}

/** Resolves once the run is cancelled. */
export async function cancelSigned(
  parts: CancellationParts,
  { signed, amended, ending }: Dossier,
  by: Pick<Cancellation, 'signer' | 'signature'>,
  salted: Uint8Array | undefined,
): Promise<void> {
  const run = runRefOf(signed);
  if (!ending) {
    const remark = salted ? await sealRemark(salted, await sealerFor(parts, run.runId)) : null;
    await parts.docket.petition({
      type: 'cancellation',
      signed,
      amended,
      cancellation: { run, remark, ...by },
    });
  }
  const { status, completedAt } = await parts.calls['runs.wait']({
    runId: run.runId,
    resolveData: 'none',
    waitMs: ENDING_PATIENCE_MS,
  });
  if (!completedAt)
    throw new FreeholdError(
      'TIMED_OUT',
      `The cancellation of ${run.runId} is final, and no executor has recorded it yet.`,
    );
  if (status !== 'cancelled') throw new FreeholdError('RUN_ENDED', `The run has already ended as ${status}.`);
}

/** False for a run that is this party's alone, which needs no signature. Any other is cancelled on this executor's. */
export async function cancelIfShared(
  parts: CancellationParts,
  runId: string,
  reason: string | undefined,
): Promise<boolean> {
  const { circle, party } = parts;
  if (circle.roster.members.every((each) => each.party === party.name) && circle.roster.former.length === 0)
    return false;
  const dossier = await dossierOf(parts, runId);
  const charter = charterIn(dossier);
  if (!isShared(charter) && charter.party === party.name) return false;
  const text = reason?.slice(0, MAX_REASON_LENGTH).toWellFormed();
  const salted = text ? remarkOf(randomBytes(REMARK_SALT_BYTES), text) : undefined;
  const said = { run: runRefOf(dossier.signed), remark: salted ? digestOfRemark(salted) : null };
  const by = { signer: circle.keyPair.publicKey, signature: CANCELLATION.sign(said, circle.keyPair) };
  await cancelSigned(parts, dossier, by, salted);
  return true;
}
