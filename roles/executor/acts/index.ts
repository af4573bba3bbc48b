// What an executor does about a run's acts: as its leader, as a standby, and as the owner of its steps.
import { timeoutCertificate } from '../../../core/coordination/lookout.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { DISMISSAL } from '../../../core/coordination/takeovers.ts';
import { pause } from '../../../core/node/clock.ts';
import { matterName } from '../../../core/protocol/acts/act.ts';
import { runRefOf } from '../../../core/protocol/acts/petition.ts';
import { isEligible } from '../../../core/protocol/charter.ts';
import { charterIn, type Dossier, tenureIn } from '../../../core/protocol/dossier.ts';
import { MIN_WINDOW_MS } from '../../../core/protocol/liveness.ts';
import type { Handoffs } from '../circle/handoffs.ts';
import type { OpenRuns } from '../runs/open-runs.ts';
import { Clerk, type ClerkParts } from './clerk.ts';
import type { Diary } from './diary.ts';
import type { Errands } from './errands.ts';

/** A leader that has been amended out has this many windows to hand the run off between two steps. */
const WINDOWS_TO_LEAVE = 3;

export interface ActsParts extends ClerkParts, Pick<Seat, 'archive'> {
  standby: Standby;
  runs: OpenRuns;
  handoffs: Handoffs;
  diary: Diary;
  errands: Errands;
}

export function attendToActs(parts: ActsParts): void {
  const { circle, archive, standby, runs, docket, diary, errands } = parts;
  const clerk = new Clerk(parts);
  const challenging = new Set<string>();

  archive.on('change', (now, before) => {
    const isNews = Boolean(now.ending) !== Boolean(before?.ending) || now.last !== before?.last;
    if (!docket.isEmpty && before && isNews) diary.note(now.signed.header.runId);
  });

  diary.start(async (runId) => {
    const known = (await archive.get(runId)) ?? (await standby.refresh(runId));
    const run = known && runRefOf(known.signed);
    const amended = run && (await docket.get(matterName(run, 'terms', run.manifestHash)));
    const dossier = known && amended ? await standby.holder.admit({ ...known, amended }) : known;
    if (!dossier || (dossier.ending && !dossier.sealed)) return void (await docket.forget(runId));
    const asOwner = await errands.review(dossier);
    const asMember = await (standby.leads(dossier) ? lead(dossier) : standBy(dossier));
    return asOwner && asMember ? Math.min(asOwner, asMember) : (asOwner ?? asMember);
  });

  async function lead(dossier: Dossier): Promise<number | undefined> {
    const charter = charterIn(dossier);
    const nextAtMs = await runs.use(charter.runId, (run) => clerk.serve(run, dossier.amended));
    const stepsUntilMs = circle.clock.monotonicMs() + charter.policy.liveness.windowMs;
    // An adopted run may have no participant left to go to.
    if (
      !isEligible(circle.keyPair.publicKey, charter, circle.roster) &&
      standby.takeovers.standbysFor(dossier).length > 0
    )
      await parts.handoffs.handOff(charter.runId, { stepsUntilMs });
    return nextAtMs;
  }

  /** Takes the run from a leader that stays on against its terms, or that ignores its cancellation. */
  async function standBy(dossier: Dossier): Promise<number | undefined> {
    const [charter, run] = [charterIn(dossier), runRefOf(dossier.signed)];
    if (!isEligible(circle.keyPair.publicKey, charter, circle.roster)) return undefined;
    if (!isEligible(tenureIn(dossier).executor, charter, circle.roster))
      void standby.takeovers.inTurn(dossier, DISMISSAL, WINDOWS_TO_LEAVE);
    else if (await docket.get(matterName(run, 'cancellation', run.manifestHash))) void challenge(dossier);
    else return undefined;
    return circle.clock.wallMs() + charter.policy.liveness.cooldownMs;
  }

  async function challenge(dossier: Dossier): Promise<void> {
    const { id, executor, term } = tenureIn(dossier);
    const { graceMs, windowMs } = dossier.signed.header.policy.liveness;
    if (challenging.has(id.runId)) return;
    challenging.add(id.runId);
    try {
      await pause(circle.clock, graceMs);
      const put = {
        circle: circle.id,
        executor,
        term,
        windowMs: Math.max(windowMs, MIN_WINDOW_MS),
        only: id,
      };
      const basis = !(await archive.get(id.runId))?.ending && (await timeoutCertificate(circle, put));
      if (!basis) return;
      const fields = { runId: id.runId, executor: circle.nameOf(executor) };
      circle.log.warn(fields, 'A leader has ignored a final cancellation. The run is being taken over.');
      await standby.takeovers.inTurn(dossier, basis);
    } catch (error) {
      circle.note('Challenging a leader', error);
    } finally {
      challenging.delete(id.runId);
    }
  }
}
