import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import type { AckLevel, Policy } from '../../core/protocol/manifest.ts';
import { manifestOf } from '../core/protocol/samples.ts';
import type { Lines } from './core.ts';
import type { World } from './world.ts';

const BASE_POLICY = manifestOf().header.policy;
const CALLER_RETRY_MS = 400;

/** A workflow, and what its caller has been told of it. */
export interface Run {
  id: string;
  policy: Policy;
  /** The entries that a finished journal has, in order. */
  script: string[];
  /** What its hook claims. Runs share tokens, so that they race. */
  token: number;
  hasCheckpoints: boolean;
  isCreated: boolean;
  isFinished: boolean;
  /** Its founder has shown witnesses a history without what it had checkpointed alone. Neither may give way. */
  isDisowned?: boolean;
}

export interface Plan {
  ack?: AckLevel;
  faultyWitnesses?: number;
  readiness?: Policy['readiness'];
  steps?: number;
  hasCheckpoints?: boolean;
  /** Without one, the run has no hook. */
  token?: number | undefined;
}

export function planRun(world: World, plan: Plan = {}) {
  const {
    ack = { type: 'survivable' },
    faultyWitnesses = 0,
    readiness = 'declaration',
    steps = 2,
    token,
  } = plan;
  const work = Array.from({ length: steps }, (_, step) => [`begin ${step}`, `end ${step}`]).flat();
  const hooked = token === undefined ? [] : ['hook', ...work.splice(0, 2), 'dispose'];
  const run: Run = {
    id: `run-${world.runs.length}`,
    policy: { ...BASE_POLICY, ack, faultyWitnesses, readiness, liveness: LIVENESS_PROFILES.lan },
    script: ['start', ...hooked, ...work, 'finish'],
    token: token ?? 0,
    hasCheckpoints: plan.hasCheckpoints ?? false,
    isCreated: false,
    isFinished: false,
  };
  world.runs.push(run);
  return run;
}

/** A caller, who tries any executor again and again: first to create the run, and then for its result. */
export function call(world: World, run: Run) {
  if (run.isFinished) return;
  world.timeline.after(CALLER_RETRY_MS, () => call(world, run));
  const executor = world.chance.pick(world.executors.filter(({ process }) => process.isRunning));
  const ask = async () => {
    if (!run.isCreated) await executor.create(run);
    if (await executor.findsFinished(run)) run.isFinished = true;
  };
  executor?.detach('A call', ask());
}

/** A block is an entry and a salt, so that writing the same entry twice makes a fork. */
export const blockOf = (entry: string, salt: number) => `${entry} #${salt}`;

export const has = (journal: Lines, entry: string) => journal.some((line) => line.startsWith(`${entry} #`));
