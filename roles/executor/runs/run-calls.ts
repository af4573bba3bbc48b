// Every call that concerns one run, as any executor of the circle can make it.
import type { AnyEventRequest, EventResult } from '@workflow/world';
import { z } from 'zod';
import { CALLS, isRepeatableEvent, type Params, type Results } from '../../../core/engine/world/calls.ts';
import type { Journals } from '../../../core/journal/journals.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { decode } from '../../../core/protocol/codec.ts';
import { type Code, terms } from '../../../core/protocol/manifest.ts';
import type { Handoffs, Moved } from '../circle/handoffs.ts';
import { halted } from '../circle/heir.ts';
import type { Releases } from '../circle/releases.ts';
import type { Caller, Route, Routed, Router } from '../circle/router.ts';
import type { Deployments } from '../deployments.ts';
import type { Deliveries } from '../queue/deliveries.ts';
import type { Hosts } from '../queue/hosts.ts';
import type { Scheduler } from '../queue/scheduler.ts';
import type { OpenRuns } from './open-runs.ts';
import { Presenter } from './presenter.ts';
import type { Queries } from './queries.ts';
import { OUTSIDER, type Recorder, type Writer } from './recorder.ts';
import type { RunStreams } from './run-streams.ts';

export interface RunCallParts {
  router: Router;
  journals: Journals;
  runs: OpenRuns;
  recorder: Recorder;
  queries: Queries;
  streams: RunStreams;
  scheduler: Scheduler;
  deliveries: Deliveries;
  handoffs: Handoffs;
  hosts: Hosts;
  deployments: Deployments;
  releases: Releases;
}

type WorldMethod = Exclude<
  keyof typeof CALLS,
  | 'runs.list'
  | `${'hooks' | 'gateway' | 'personal'}.${string}`
  | 'queue'
  | 'analytics'
  | 'deployment'
  | 'host'
>;
type Message = Params<'queue'>['messages'][number];

export type RunCalls = { [M in WorldMethod]: Routed<Params<M>, Results[M]> } & {
  'hooks.list': Routed<Params<'hooks.list'> & { runId: string }, Results['hooks.list']>;
  /** An offer is refused by an executor that could not run the child. */
  createChild: Routed<
    Params<'events.create'> & { terms: Uint8Array; isOffer?: boolean | undefined },
    EventResult
  >;
  enqueue: Routed<{ runId: string; message: Message }, string>;
  code: Routed<{ runId: string }, Code>;
  /** Like `runs.wait`, but refuses to wait for a run that is halted. */
  result: Routed<Params<'runs.wait'>, Results['runs.wait']>;
  handOff: Routed<{ runId: string; to?: string | undefined; stepsMs: number }, Moved>;
};

const ofRun = z.object({ runId: z.string().min(1).max(128) });
const always = (): boolean => true;
const never = (): boolean => false;

export function routeRunCalls(parts: RunCallParts): RunCalls {
  const { router, journals, runs, recorder, queries, streams, scheduler, handoffs } = parts;
  const world = <M extends WorldMethod>(
    method: M,
    here: Route<Params<M>, Results[M]>['here'],
    traits: Partial<Route<Params<M>, Results[M]>> = {},
  ): Routed<Params<M>, Results[M]> =>
    router.route({ method, schema: CALLS[method] as z.ZodType as z.ZodType<Params<M>>, here, ...traits });

  /** A run that is being handed off begins no step here. */
  async function write<T>(
    runId: string,
    events: AnyEventRequest[],
    { delivery }: Caller,
    record: (writer: Writer) => Promise<T>,
  ): Promise<T> {
    const gate = events.some(({ eventType }) => eventType === 'step_started') && handoffs.gateOf(runId);
    if (gate) await gate;
    return record(
      writerOf(parts.deliveries, delivery, runId, events.length === 1 && events.every(isStepEffect)),
    );
  }

  return {
    'runs.get': world('runs.get', (params) => queries.getRun(params), {
      isFixedByEnd: true,
      fromCopy: (run, { resolveData }) => new Presenter(run, resolveData).run(),
    }),
    'runs.wait': world('runs.wait', (params, { signal }) => queries.waitForEnd(params, signal()), {
      isFixedByEnd: true,
    }),
    'steps.get': world('steps.get', (params) => queries.getStep(params)),
    'steps.list': world('steps.list', (params) => queries.listSteps(params)),
    'events.get': world('events.get', (params) => queries.getEvent(params)),
    'events.list': world('events.list', (params) => queries.listEvents(params)),
    'events.create': world(
      'events.create',
      (params, caller) =>
        write(params.runId, [params.event], caller, (writer) => recorder.create(params, writer)),
      {
        mayRepeatWrite: isRepeatableEvent,
        creates: ({ event }) => event.eventType === 'run_created',
        isOpenToOthers: ({ event }) => isStepEffect(event) && !event.eventType.startsWith('run_'),
      },
    ),
    createChild: router.route({
      method: 'runs.createChild',
      schema: CALLS['events.create'].extend({
        terms: z.custom<Uint8Array>((given) => given instanceof Uint8Array),
        isOffer: z.boolean().optional(),
      }),
      mayRepeatWrite: always,
      creates: always,
      async here({ isOffer, terms: encoded, ...params }, caller) {
        const { runId, event } = params;
        if (event.eventType !== 'run_created')
          throw new FreeholdError('REQUEST_INVALID', 'That creates no run.');
        // An executor that has just started may not have heard of the latest bundle.
        if (isOffer) await parts.releases.current();
        if (
          isOffer &&
          !(await parts.hosts.prepare((await parts.deployments.find(event.eventData.deploymentId)).code))
        )
          throw new FreeholdError('NO_STANDBY', 'It cannot run this deployment.');
        return write(runId, [event], caller, (writer) =>
          recorder.create(params, writer, decode(terms, encoded)),
        );
      },
    }),
    'events.createBatch': world(
      'events.createBatch',
      (params, caller) =>
        write(params.runId, params.events, caller, (writer) => recorder.createBatch(params, writer)),
      { mayRepeatWrite: never },
    ),
    'streams.write': world('streams.write', (params) => streams.write(params), {
      mayRepeatWrite: never,
      isOpenToOthers: always,
    }),
    'streams.close': world('streams.close', (params) => streams.close(params), {
      mayRepeatWrite: always,
      isOpenToOthers: always,
    }),
    'streams.read': world('streams.read', (params, { signal }) => streams.read(params, signal())),
    'streams.list': world('streams.list', ({ runId }) =>
      queries.read(runId, 'none', (_, { view }) => [...view.streams.keys()]),
    ),
    'hooks.list': router.route({
      method: 'hooks.list',
      schema: CALLS['hooks.list'].extend(ofRun.shape),
      here: (params) => queries.listHooksOf(params),
    }),
    enqueue: router.route({
      method: 'runs.enqueue',
      schema: ofRun.extend({ message: CALLS.queue.shape.messages.element }),
      here: ({ runId, message }) => runs.use(runId, (run) => scheduler.enqueue(run, message)),
      isOpenToOthers: ({ message }) => !('stepId' in message.payload),
    }),
    code: router.route({
      method: 'runs.code',
      schema: ofRun,
      here: ({ runId }) => queries.read(runId, 'none', (_, { view }) => view.code),
    }),
    result: router.route({
      method: 'runs.result',
      schema: CALLS['runs.wait'],
      isFixedByEnd: true,
      async here(params, { signal }) {
        const halt = await journals.haltOf(params.runId);
        const run = await queries.waitForEnd(halt ? { ...params, waitMs: 0 } : params, signal());
        if (halt && !run.completedAt) throw halted(params.runId, halt);
        return run;
      },
    }),
    handOff: router.route({
      method: 'runs.handOff',
      schema: ofRun.extend({ to: z.string().max(64).optional(), stepsMs: z.number().min(0) }),
      mayRepeatWrite: never,
      here: ({ runId, to, stepsMs }) =>
        handoffs.handOff(runId, { to, stepsUntilMs: performance.now() + stepsMs }),
    }),
  };
}

/** What a step's body may write, to any run and even in the background. It rests on no replay. */
function isStepEffect(event: AnyEventRequest): boolean {
  if (event.eventType === 'attr_set') return event.eventData.writer.type === 'step';
  return ['run_created', 'run_cancelled', 'hook_received'].includes(event.eventType);
}

export const fencedDelivery = (): FreeholdError =>
  new FreeholdError('DELIVERY_FENCED', 'The executor has given up on this delivery, and will make another.');

/**
 * A delivery that outlived its executor or its epoch has seen entries that may have been lost, and its message has
 * gone to another delivery. Whatever its replay would still write is refused.
 */
function writerOf(deliveries: Deliveries, id: string | undefined, runId: string, isEffect: boolean): Writer {
  if (id === undefined) return OUTSIDER;
  return {
    isOwnDelivery: deliveries.get(id)?.runId === runId,
    isStepUnderWay: isEffect && deliveries.get(id) !== undefined,
    assertCurrent(): void {
      const inFlight = deliveries.get(id);
      if (inFlight ? inFlight.isFenced : !isEffect) throw fencedDelivery();
    },
  };
}
