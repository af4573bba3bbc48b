// What the HTTP API, and so the command line, says of a run.
import { stepDisplayName, workflowDisplayName } from '@workflow/utils/parse-name';
import type { WorkflowRun } from '@workflow/world';
import { type CheckpointLine, lineOfCheckpoint } from '../../../core/coordination/history/checkpoint-line.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { showAsJson } from '../../../core/engine/json-values.ts';
import type { Halt } from '../../../core/journal/findings.ts';
import type { StepView } from '../../../core/journal/run-view.ts';
import { isoOf } from '../../../core/node/dates.ts';
import { type Ballot, hashBallot } from '../../../core/protocol/acts/ballot.ts';
import { type Signed, signedIn } from '../../../core/protocol/acts/signers.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Succession } from '../../../core/protocol/epoch.ts';
import { describeAck, type Vm } from '../../../core/protocol/manifest.ts';
import type { RunStatus } from '../../../core/protocol/transcript.ts';
import type { OpenRun } from '../runs/open-runs.ts';
import { Presenter } from '../runs/presenter.ts';

/** A report shows the last of a run's steps and the first of its open sleeps, hooks and streams. */
const MAX_LISTED = 1000;
const MAX_ERRORS_SHOWN = 20;

export interface RunLine {
  runId: string;
  workflow: string;
  status: RunStatus;
  createdAt: string;
  completedAt: string | null;
  attributes: Record<string, string>;
}

export interface RunResult {
  runId: string;
  status: RunStatus;
  result: unknown;
  error?: unknown;
  /** Set when the run asked for its payloads to be destroyed at its end. */
  expired?: true;
}

interface StepLine {
  stepId: string;
  name: string;
  status: string;
  attempt: number;
  durationMs: number | null;
  /** The party that is to run it and sign its outcome. */
  awaits?: string;
  /** Why its last failed attempt did, which no log says. */
  error?: unknown;
}

export interface RunReport extends RunLine, RunResult {
  epoch: number;
  executor: string;
  executorKey: string;
  successions: { epoch: number; executor: string; basis: Succession['basis'] }[];
  ack: string;
  availability: string;
  party: string;
  participants: string[];
  /** Empty stands for every executor of the participants. */
  failover: string[];
  amendments: number;
  /** Those that are undecided. */
  approvals: { id: string; grantedTo: string[]; quorum: number; deadline: string | null }[];
  assents: Signed[];
  vm: Vm;
  /** Set when no engine of its executor replays it as the journal has it. */
  halted?: Halt;
  /** The app whose World advances it, if the circle only keeps a copy. */
  mirrorOf: string | null;
  workflowId: string;
  deploymentId: string;
  input: unknown;
  entries: number;
  transcriptHash: string;
  /** The latest that is final. */
  checkpoint: CheckpointLine | null;
  /** Whether the executor that answers reads the run from it. */
  pruned: boolean;
  children: { started: number; joined: number };
  stepCount: number;
  steps: StepLine[];
  sleeps: { until: string }[];
  hooks: { hookId: string; token: string; webhook: boolean }[];
  streams: { name: string; closed: boolean }[];
}

function lineOf(run: WorkflowRun): RunLine {
  return {
    runId: run.runId,
    workflow: workflowDisplayName(run.workflowName),
    status: run.status,
    createdAt: run.createdAt.toISOString(),
    completedAt: run.completedAt?.toISOString() ?? null,
    attributes: run.attributes,
  };
}

export function resultOf({ runId, status, output, error, expiredAt }: WorkflowRun): RunResult {
  return {
    runId,
    status,
    result: showAsJson(output),
    ...(status === 'failed' && { error: showAsJson(error) }),
    ...(expiredAt && { expired: true }),
  };
}

function lineOfStep(
  { call, status, attempt, startedAtMs, updatedAtMs }: StepView,
  awaits: string | undefined,
): StepLine {
  const hasEnded = status === 'completed' || status === 'failed';
  const durationMs = hasEnded && startedAtMs !== undefined ? updatedAtMs - startedAtMs : null;
  return {
    stepId: call.op.id,
    name: stepDisplayName(call.op.name),
    status,
    attempt,
    durationMs,
    ...(awaits && { awaits }),
  };
}

function lineOfBallot(ballot: Ballot): RunReport['approvals'][number] {
  const { respondents, quorum, deadlineMs } = ballot.grant;
  const deadline = deadlineMs === null ? null : new Date(deadlineMs).toJSON();
  return { id: toHex(hashBallot(ballot)), grantedTo: respondents.map(toHex), quorum, deadline };
}

export async function reportOn(
  open: OpenRun,
  { circle, archive }: Pick<Seat, 'circle' | 'archive'>,
): Promise<RunReport> {
  const { journal, view } = open;
  const listed = [...view.steps.values()].slice(-MAX_LISTED);
  const steps = listed.map((step) => lineOfStep(step, journal.assents.errands.get(step.call.op.id)?.owner));
  const hooks = [...view.hooks.values()].filter(
    (hook) => view.isOpen(hook, Date.now()) && !hook.open.op.system && !hook.open.op.grant,
  );
  const nameOf = (key: Uint8Array): string => circle.nameOf(key);
  const { charter, ballots, chain } = journal.assents;
  const stepNameOf = (id: string): string => stepDisplayName(view.steps.get(id)?.call.op.name ?? '');
  const successions = journal.chain.past.map(({ succession }) => succession);
  const leader = successions.at(-1)?.executor ?? journal.manifest.header.executor;
  const facts = {
    epoch: journal.transcript.current.epoch,
    executor: nameOf(leader),
    executorKey: toHex(leader),
    successions: successions
      .slice(-MAX_LISTED)
      .map(({ closes, executor, basis }) => ({ epoch: closes.epoch + 1, executor: nameOf(executor), basis })),
    ack: describeAck(charter.policy.ack),
    availability: charter.policy.availability,
    party: charter.party,
    participants: charter.participants,
    failover: charter.failover.map(nameOf),
    amendments: chain.length,
    approvals: (view.end ? [] : [...ballots.values()]).slice(0, MAX_LISTED).map(lineOfBallot),
    assents: view.events
      .flatMap(({ op }) => signedIn(op, circle.rosters, stepNameOf) ?? [])
      .slice(-MAX_LISTED),
    vm: journal.vm,
    ...(journal.halt && !view.end && { halted: journal.halt }),
    mirrorOf: view.mirroring.app ?? null,
    entries: journal.length,
    transcriptHash: toHex(journal.transcript.hash()),
    children: { started: view.children.size, joined: view.children.size - view.openChildren.size },
    stepCount: view.steps.size,
    steps,
    sleeps: (view.end ? [] : [...view.wakeTimes.values()])
      .slice(0, MAX_LISTED)
      .map((ms) => ({ until: isoOf(ms) })),
    streams: [...view.streams].slice(0, MAX_LISTED).map(([name, { closed }]) => ({ name, closed })),
  };
  const withData = new Presenter(open, 'all');
  const run = await withData.run();
  for (const [index, step] of [...listed.entries()]
    .filter(([, { lastError }]) => lastError)
    .slice(-MAX_ERRORS_SHOWN)) {
    Object.assign(steps[index] ?? {}, { error: showAsJson(await withData.lastErrorOf(step)) });
  }
  const { checkpoint = null, isPruned = false } = (await archive.get(open.id)) ?? {};
  const withoutData = new Presenter(open, 'none');
  const shownHooks = await Promise.all(hooks.slice(0, MAX_LISTED).map((hook) => withoutData.hook(hook)));
  return {
    ...lineOf(run),
    workflowId: run.workflowName,
    deploymentId: run.deploymentId,
    input: showAsJson(run.input),
    ...resultOf(run),
    ...facts,
    checkpoint: checkpoint && lineOfCheckpoint(checkpoint, circle),
    pruned: isPruned,
    hooks: shownHooks.map(({ hookId, token, isWebhook = false }) => ({ hookId, token, webhook: isWebhook })),
  };
}
