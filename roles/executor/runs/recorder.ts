import type {
  AnyEventRequest,
  BatchEventItemResult,
  EventBatchResult,
  EventRequestOfType,
  EventResult,
  RunCreatedEventRequest,
} from '@workflow/world';
import type { Params } from '../../../core/engine/world/calls.ts';
import type { Genesis } from '../../../core/journal/journals.ts';
import { ERRORS, FreeholdError } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import type { Operation } from '../../../core/protocol/entry.ts';
import type { AckLevel, Terms } from '../../../core/protocol/manifest.ts';
import { assertReachable } from '../ack-levels.ts';
import type { Diary } from '../acts/diary.ts';
import type { HookDirectory } from '../circle/hook-directory.ts';
import type { Deployments } from '../deployments.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { Endings } from './endings.ts';
import { type Founder, genesisOf } from './genesis.ts';
import type { HookTokens } from './hook-tokens.ts';
import type { OpenRun, OpenRuns } from './open-runs.ts';
import { eventsBetween, slotOf } from './paging.ts';
import { Presenter } from './presenter.ts';
import {
  assertNewCall,
  type Decision,
  Payloads,
  prepare,
  prepareHook,
  type Transition,
} from './transitions.ts';

type EventType = AnyEventRequest['eventType'];

/**
 * Answered to a run's own delivery before they are durable. Nothing leaves on their account: the next
 * step's start waits for the disk, and so shares a commit with them.
 */
const PIPELINED = new Set<EventType>([
  'run_started',
  'step_created',
  'step_completed',
  'wait_created',
  'wait_completed',
]);
/** After these the same delivery makes the orchestrator's next call at once, or ends. */
const BEFORE_A_CALL = new Set<EventType>(['run_started', 'step_completed']);

/** These give the orchestrator something new to act on. */
const INPUTS = new Set<EventType>(['step_completed', 'step_failed', 'wait_completed', 'hook_received']);
const NOT_IN_BATCHES = new Set<EventType>([
  'run_created',
  'run_started',
  'run_cancelled',
  'hook_created',
  'hook_disposed',
  'attr_set',
]);
/** Outcomes of work under way, which are recorded even when the disk is low or the run is at its limit. */
const OUTCOMES = new Set<EventType>([
  'step_completed',
  'step_failed',
  'step_retrying',
  'run_completed',
  'run_failed',
  'run_cancelled',
]);

/** Who asks for a write. */
export interface Writer {
  /** Whether it is a delivery of the run that it writes to. */
  isOwnDelivery: boolean;
  /** Whether it is the body of a step that has begun. A refusal would be recorded as that step's failure. */
  isStepUnderWay: boolean;
  /** Throws once the executor has given up on that delivery. */
  assertCurrent(): void;
}

export const OUTSIDER: Writer = {
  isOwnDelivery: false,
  isStepUnderWay: false,
  assertCurrent: () => undefined,
};

export interface RecorderParts extends Founder {
  node: Node;
  runs: OpenRuns;
  tokens: HookTokens;
  directory: HookDirectory;
  endings: Endings;
  scheduler: Scheduler;
  deployments: Deployments;
  diary: Diary;
  maxEvents: number;
}

/** The only writer of SDK events: decides, appends, waits for the disk where it must, and answers. */
export class Recorder {
  readonly #parts: RecorderParts;

  constructor(parts: RecorderParts) {
    this.#parts = parts;
  }

  /** A run that is created with `inherited` terms is another's child. */
  async create(params: Params<'events.create'>, writer: Writer, inherited?: Terms): Promise<EventResult> {
    const { runId, event } = params;
    this.#assertWritable(event.eventType, writer);
    if (event.eventType === 'run_created') return this.#createRun(params, event, inherited);

    return this.#parts.runs.use(runId, async (run) => {
      assertNotMirrored(run);
      const sinceSlot = slotOf(params.sinceCursor);
      const payloads = new Payloads(run.journal.sealer);
      const { slot, appended } = await this.#refusingDurably(run, async () => {
        if (event.eventType === 'hook_created') return this.#createHook(run, event, payloads, writer);
        const decide = await prepare(event, payloads, params);
        return this.#commit(run, event, decide(run.view, Date.now()), writer);
      });

      const presenter = new Presenter(run, params.resolveData, payloads.known);
      const result: EventResult = await this.#outcome(run, presenter, event, slot);
      if (event.eventType === 'step_started' && appended.length > 1) result.stepCreated = true;

      // The log that a replay is missing: all of it, what came after its cursor, or the slots it was bumped over.
      const preloads = event.eventType === 'run_started' && !params.skipPreload;
      const [after, last] =
        preloads || sinceSlot !== undefined
          ? [sinceSlot ?? 0, run.view.events.length]
          : [params.eventCount, slot - appended.length];
      if (after !== undefined && (after < last || sinceSlot !== undefined)) {
        const { data, cursor, hasMore } = await eventsBetween(presenter, after, last);
        Object.assign(result, { events: data, cursor: cursor ?? String(after), hasMore });
      }

      if (!(writer.isOwnDelivery && PIPELINED.has(event.eventType))) await this.#settle(run, appended);
      // With another step at work, the next commit may be long in coming.
      else if (BEFORE_A_CALL.has(event.eventType) && run.view.owners.size === 0) run.journal.expectMore();
      return result;
    });
  }

  /** The events that are accepted take consecutive slots of one block, so a crash keeps all or none. */
  async createBatch(
    { runId, events, resolveData, acks }: Params<'events.createBatch'>,
    writer: Writer,
  ): Promise<EventBatchResult> {
    const transitions = asBatch(events);
    for (const { eventType } of transitions) this.#assertWritable(eventType, writer);

    return this.#parts.runs.use(runId, async (run) => {
      const payloads = new Payloads(run.journal.sealer);
      const prepared = await Promise.all(
        transitions.map(async (event) => ({
          event,
          decide: await prepare(event, payloads, { ack: acks?.[event.correlationId ?? ''] }),
        })),
      );
      const presenter = new Presenter(run, resolveData, payloads.known);
      const refused = new Set<string | undefined>();
      const appended: Operation[] = [];

      writer.assertCurrent();
      run.journal.reserve(events.length);
      const results = prepared.map(async ({ event, decide }): Promise<BatchEventItemResult> => {
        let slot: number;
        try {
          // Whoever lost the race to create a step must not start it either.
          if (refused.has(event.correlationId))
            throw new FreeholdError('CONFLICT', `${event.correlationId} has already been created.`);
          const committed = this.#commit(run, event, decide(run.view, Date.now()), writer);
          appended.push(...committed.appended);
          slot = committed.slot;
        } catch (thrown) {
          const { code, message } = FreeholdError.from(thrown);
          refused.add(event.correlationId);
          return { status: ERRORS[code].status, error: code.toLowerCase(), message };
        }
        return { status: 200, ...(await this.#outcome(run, presenter, event, slot)) };
      });
      const [answers] = await Promise.all([Promise.all(results), this.#settle(run, appended)]);
      return { results: answers };
    });
  }

  async #createRun(
    { runId, resolveData }: Params<'events.create'>,
    event: RunCreatedEventRequest,
    inherited: Terms | undefined,
  ): Promise<EventResult> {
    const { runs, scheduler, deployments } = this.#parts;
    const { deploymentId, workflowName, dynamicWorkflowCode } = event.eventData;
    const target = await deployments.find(deploymentId, dynamicWorkflowCode ? undefined : workflowName);
    const genesis = genesisOf(runId, event, { ...target, inherited }, this.#parts);
    // Only a new run needs room. Whoever repeats a creation must learn that the run exists.
    const ifRoom: Genesis = (...founding) => {
      scheduler.assertRoomFor(target.code);
      return genesis(...founding);
    };
    const { run, created } = await runs.create(runId, ifRoom, (fresh) => scheduler.wake(fresh));
    try {
      const outcome = created
        ? await this.#outcome(run, new Presenter(run, resolveData), event, 1)
        : undefined;
      await run.journal.durable();
      if (!outcome) throw new FreeholdError('CONFLICT', `The run ${runId} already exists.`);
      return outcome;
    } finally {
      runs.release(run);
    }
  }

  async #createHook(
    run: OpenRun,
    event: EventRequestOfType<'hook_created'>,
    payloads: Payloads,
    writer: Writer,
  ): Promise<Committed> {
    const { tokens, directory } = this.#parts;
    const hook = await prepareHook(event, tokens.hash(event.eventData.token), payloads);
    const { id, argsHash, token, tokenHash } = hook;
    const commit = (op: Operation): Committed => this.#commit(run, event, { append: [op] }, writer);
    return directory.claim({
      run,
      hookId: id,
      tokenHash,
      force: event.eventData.force ?? false,
      assertWanted() {
        assertNewCall(run.view, id);
        writer.assertCurrent();
      },
      onLost: ({ runId }) => commit({ type: 'hook.conflict', id, argsHash, token, holder: runId }),
      onWon(takenFrom) {
        const committed = commit({ ...hook, takenFrom });
        const created = run.view.hooks.get(id);
        if (created) tokens.add({ run, hook: created });
        return committed;
      },
    });
  }

  /** Appends, and in the same tick queues the run, so that no crash can keep the one without the other. */
  #commit(run: OpenRun, { eventType }: AnyEventRequest, decision: Decision, writer: Writer): Committed {
    const { circle, custodians, scheduler, maxEvents } = this.#parts;
    writer.assertCurrent();
    assertNotMirrored(run);
    if ('repeats' in decision) return { slot: decision.repeats, appended: [] };
    // A run's own deliveries are held to the limit by the SDK, which fails the run with a clear error.
    if (run.view.events.length >= maxEvents && !writer.isOwnDelivery && !OUTCOMES.has(eventType)) {
      throw new FreeholdError('LIMIT_EXCEEDED', `The run has reached the limit of ${maxEvents} events.`);
    }
    // The run's own level was within reach at its start. If a custodian has gone since, it waits for another.
    for (const op of decision.append)
      if (op.type === 'step.begin' && op.ack) assertReachable(op.ack, circle, custodians);
    for (const op of decision.append) this.#append(run, op);

    const [op] = decision.append;
    const resume = op?.type === 'hook.receive' ? op.resume : null;
    // The SDK follows a payload with a message under this key, but its sender may die first.
    if (resume) scheduler.wake(run, `hook-${resume.id}`);
    else if (op?.type === 'run.end' || (INPUTS.has(eventType) && !writer.isOwnDelivery)) scheduler.wake(run);
    return { slot: run.view.events.length, appended: decision.append };
  }

  /** The SDK is told that an errand is another delivery's, which leaves its call on record and its body unrun. */
  #append({ id: runId, journal }: OpenRun, op: Operation): void {
    const { errands, ballots } = journal.assents;
    const id = 'id' in op ? op.id : '';
    if (errands.has(id)) throw new FreeholdError('CONFLICT', `Step ${id} is for its owner to run.`);
    journal.append(op);
    if (errands.has(id) || ballots.has(id)) this.#parts.diary.note(runId);
  }

  async #settle(run: OpenRun, appended: Operation[]): Promise<void> {
    const hasEnded = run.view.end !== undefined;
    const levels = hasEnded ? [undefined] : levelsFor(run, appended);
    await Promise.all(levels.map((level) => run.journal.durable(level)));
    for (const op of appended) {
      const hook = op.type === 'hook.dispose' && run.view.hooks.get(op.id);
      if (hook) this.#parts.tokens.remove({ run, hook });
    }
    if (hasEnded) this.#parts.endings.conclude(run);
  }

  /** A refusal tells its reader about the entries that caused it, so they must be durable first. */
  async #refusingDurably<T>(run: OpenRun, attempt: () => Promise<T>): Promise<T> {
    try {
      return await attempt();
    } catch (error) {
      await run.journal.durable();
      throw error;
    }
  }

  /** The event in `slot`, and the entity that it changed as that entity stands now. */
  async #outcome(
    run: OpenRun,
    presenter: Presenter,
    { eventType, correlationId = '' }: AnyEventRequest,
    slot: number,
  ): Promise<Outcome> {
    const { steps, sleeps, hooks } = run.view;
    const [step, sleep, hook] = [
      steps.get(correlationId),
      sleeps.get(correlationId),
      hooks.get(correlationId),
    ];
    const isOfRun = eventType.startsWith('run_') || eventType === 'attr_set';
    return {
      ...(isOfRun && { run: await presenter.run(), maxEvents: this.#parts.maxEvents }),
      ...(step && { step: await presenter.step(step) }),
      ...(sleep && { wait: presenter.wait(sleep) }),
      ...(hook && eventType === 'hook_created' && { hook: await presenter.hook(hook) }),
      event: await presenter.event(slot),
    };
  }

  #assertWritable(eventType: EventType, writer: Writer): void {
    const { health, closing } = this.#parts.node;
    if (OUTCOMES.has(eventType) || writer.isStepUnderWay) return health.assertIntact();
    health.assertRoom();
    if (closing.aborted) throw new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
  }
}

function assertNotMirrored({ id, view }: OpenRun): void {
  if (!view.mirroring.isOn) return;
  const message = `${id} is advanced by another World, and only copied here. Change it there, or run \`freehold mirror adopt\`.`;
  throw new FreeholdError('RUN_MIRRORED', message);
}

interface Committed {
  /** The slot of the event that was asked for. */
  slot: number;
  appended: Operation[];
}

/** A step's body waits for the level that the step asks for. Everything else waits for the run's. */
function levelsFor({ journal }: OpenRun, appended: Operation[]): AckLevel[] {
  const { ack } = journal.policy;
  const begun = appended.flatMap((op) => (op.type === 'step.begin' ? [op.ack ?? ack] : []));
  return begun.length > 0 ? [...new Set(begun)] : [ack];
}

type Outcome = Pick<EventResult, 'run' | 'step' | 'wait' | 'hook' | 'maxEvents'> &
  Required<Pick<EventResult, 'event'>>;

/** An entity may appear once, except for a step that is created and then started. */
function asBatch(events: AnyEventRequest[]): Transition[] {
  const lastFor = new Map<string | undefined, EventType>();
  for (const event of events) {
    const { eventType, correlationId } = event;
    const last = lastFor.get(correlationId);
    const carriesInput = eventType === 'step_started' && event.eventData?.input !== undefined;
    if (
      NOT_IN_BATCHES.has(eventType) ||
      carriesInput ||
      (last && !(last === 'step_created' && eventType === 'step_started'))
    ) {
      throw new FreeholdError('REQUEST_INVALID', `A batch cannot hold this ${eventType} event.`);
    }
    lastFor.set(correlationId, eventType);
  }
  return events as Transition[];
}
