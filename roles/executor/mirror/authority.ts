// The two ways in which a run passes between another World and the circle.
import type {
  MirrorAdoption,
  MirrorParams,
  MirrorStanding,
} from '../../../core/engine/world/mirror-calls.ts';
import { SURVIVABLE } from '../../../core/journal/custody.ts';
import { replay } from '../../../core/journal/replay-source.ts';
import type { HookView, RunView } from '../../../core/journal/run-view.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import type { Entry, Op } from '../../../core/protocol/entry.ts';
import { type Code, deploymentIdOf } from '../../../core/protocol/manifest.ts';
import type { Heir } from '../circle/heir.ts';
import type { HookDirectory } from '../circle/hook-directory.ts';
import type { Releases } from '../circle/releases.ts';
import { codeOfDeployment } from '../deployments.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { Hosts } from '../queue/hosts.ts';
import { BUNDLE_LANE } from '../queue/lanes.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { HookTokens } from '../runs/hook-tokens.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import { standingOf } from './copyist.ts';

export interface AuthorityParts {
  node: Node;
  runs: OpenRuns;
  heir: Heir;
  hosts: Hosts;
  releases: Releases;
  deliveries: Deliveries;
  scheduler: Scheduler;
  tokens: HookTokens;
  directory: HookDirectory;
}

const immovable = (runId: string, why: string): FreeholdError =>
  new FreeholdError('RUN_IMMOVABLE', `${runId} ${why}`);

/** Nothing is written unless the code replays the run, and every open hook has got its token. */
export async function adopt(
  parts: AuthorityParts,
  run: OpenRun,
  { inApp, evenAtWork }: MirrorParams<'mirror.adopt'>,
): Promise<MirrorAdoption> {
  const { node, scheduler, tokens } = parts;
  const { id: runId, journal, view } = run;
  const { app } = view.mirroring;
  if (view.end) throw new FreeholdError('RUN_ENDED', `${runId} has ended.`);
  if (app === undefined) throw new FreeholdError('RUN_ADOPTED', `${runId} is the circle's already.`);
  if (!evenAtWork && !isAtRest(view))
    throw immovable(
      runId,
      'was at work, and may have got further than its copy. Add --working to have it go on from there.',
    );
  node.health.assertRoom();
  const code = (!inApp && (await bundleFor(parts, run))) || ({ type: 'app', deployment: app } as const);
  const end = { type: 'mirror.end', code } as const;
  const wasReplayed = await rehearse(parts, run, end);
  const hooks = sorted(openHooksOf(view), ({ open }) => open.op.tokenHash);
  await withTokens(parts, run, hooks, () => {
    journal.append(end);
    for (const hook of hooks) tokens.add({ run, hook });
    scheduler.wake(run);
  });
  await journal.durable();
  await journal.durable(SURVIVABLE);
  node.log.info({ runId, app }, 'A run has been adopted from another World.');
  return { deployment: deploymentIdOf(code), wasReplayed };
}

/** Once this resolves, no executor of the circle will advance the run. */
export async function cede(
  { node, runs, deliveries, tokens }: AuthorityParts,
  run: OpenRun,
  { app, events, slot }: MirrorParams<'mirror.cede'>,
): Promise<MirrorStanding> {
  const { id: runId, journal, view } = run;
  const { mirroring } = view;
  if (view.events.length !== events || (view.hasRunningStep && deliveries.isBusyWith(runId)))
    throw new FreeholdError('CONFLICT', `${runId} is at work. Try again when it waits.`);
  if (view.end) return standingOf(run);
  if (!journal.assents.isSolelyOwned)
    throw immovable(runId, 'awaits an approval, or is shared with another party.');
  if (mirroring.app !== app || mirroring.slot !== slot) journal.append({ type: 'mirror.begin', app, slot });
  await journal.durable();
  await journal.durable(SURVIVABLE);
  for (const hook of openHooksOf(view)) tokens.remove({ run, hook });
  // That drops its messages, and fences a replay that is under way.
  runs.evict(runId);
  node.log.info({ runId, app }, 'A run has been given to another World.');
  return standingOf(run);
}

const openHooksOf = ({ hooks }: RunView): HookView[] =>
  [...hooks.values()].filter(({ disposal }) => !disposal);

/** It waits for a time or a payload, and for nothing else. */
function isAtRest(view: RunView): boolean {
  const hasOpenStep = [...view.steps.values()].some(
    ({ status }) => status === 'pending' || status === 'running',
  );
  return !hasOpenStep && view.wakeTimes.size + openHooksOf(view).length > 0;
}

/** The manifest names no owners, so a bundle that has some would see their steps run by the leader. */
async function bundleFor(
  { releases, hosts }: AuthorityParts,
  { journal }: OpenRun,
): Promise<Code | undefined> {
  const current = hosts.serves(BUNDLE_LANE) ? await releases.current() : undefined;
  const fits = current?.workflows.includes(journal.manifest.body.workflow) && current.stepOwners.length === 0;
  return current && fits ? codeOfDeployment(current) : undefined;
}

async function rehearse(
  { heir, hosts }: AuthorityParts,
  { id, journal }: OpenRun,
  end: Op<'mirror.end'>,
): Promise<boolean> {
  if (!(await hosts.prepare(end.code))) return false;
  await journal.durable();
  const entries: Entry[] = [];
  await replay(journal.chain, (entry) => entries.push(entry));
  entries.push({ at: journal.transcript.current.clock, op: end });
  const { halt } = await heir.findEngine({ manifest: journal.manifest, sealer: journal.sealer, entries });
  if (halt)
    throw immovable(
      id,
      `does not replay on ${deploymentIdOf(end.code)}, from entry ${halt.position}. ${halt.reason}`,
    );
  return true;
}

/** Holds each claim until `task` is done. Two adoptions cannot deadlock, since the hooks are in the order of their tokens. */
async function withTokens(
  parts: AuthorityParts,
  run: OpenRun,
  hooks: HookView[],
  task: () => void,
  from = 0,
): Promise<void> {
  const hook = hooks[from]?.open.op;
  if (!hook) return task();
  return parts.directory.claim<void>({
    run,
    hookId: hook.id,
    tokenHash: hook.tokenHash,
    force: false,
    assertWanted: () => undefined,
    onWon: () => withTokens(parts, run, hooks, task, from + 1),
    onLost({ runId }) {
      throw immovable(run.id, `has a hook whose token ${runId} holds in this circle.`);
    },
  });
}
