import { randomUUID } from 'node:crypto';
import type { AnyEventRequest } from '@workflow/world';
import { z } from 'zod';
import {
  CALLS,
  DEFAULT_APP_DEPLOYMENT,
  type Method,
  type Params,
  type Results,
} from '../../core/engine/world/calls.ts';
import type { StreamPage } from '../../core/journal/streams.ts';
import { ERRORS, FreeholdError, messageOf } from '../../core/node/errors.ts';
import { validate } from '../../core/node/http.ts';
import type { Node } from '../../core/node/node.ts';
import type { Handler } from '../../core/node/rpc.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import type { Deployments } from './deployments.ts';
import type { Rehearsals } from './gate/rehearsals.ts';
import type { Deliveries } from './queue/deliveries.ts';
import type { AppHost, Hosts } from './queue/hosts.ts';
import { BUNDLE_LANE } from './queue/lanes.ts';
import type { Scheduler } from './queue/scheduler.ts';
import type { OpenRuns } from './runs/open-runs.ts';
import type { Queries } from './runs/queries.ts';
import { OUTSIDER, type Recorder, type Writer } from './runs/recorder.ts';
import type { RunStreams } from './runs/run-streams.ts';

export interface WorldParts {
  node: Node;
  runs: OpenRuns;
  recorder: Recorder;
  queries: Queries;
  streams: RunStreams;
  scheduler: Scheduler;
  deliveries: Deliveries;
  deployments: Deployments;
  hosts: Hosts;
  rehearsals: Rehearsals;
}

/** One World's connection. `close` withdraws its offer to host. */
export interface Session {
  handler: Handler;
  close(): void;
}

interface Caller {
  /** The delivery on whose behalf the call is made. */
  delivery: string | undefined;
  signal: () => AbortSignal;
}

type Methods = { [M in Method]: (params: Params<M>, caller: Caller) => Promise<Results[M]> | Results[M] };

const ANY_CALL = z.compile(z.object({ delivery: z.string().max(64).optional() }));
const SCHEMAS = new Map<string, z.ZodType>(
  Object.entries(CALLS).map(([method, schema]) => [method, z.compile(schema)]),
);

/** A step that was given an AbortSignal reads the SDK's stream for it all the while that it works. */
const ABORT_STREAM_SUFFIX = '_system_abort';

/** What a step's body may write, to any run and even in the background. It rests on no replay. */
function isStepEffect(event: AnyEventRequest): boolean {
  if (event.eventType === 'attr_set') return event.eventData.writer.type === 'step';
  return ['run_created', 'run_cancelled', 'hook_received'].includes(event.eventType);
}

/** Answers the calls of a World. `appHost` reaches back to an app, should it offer to take deliveries. */
export function openSession(parts: WorldParts, appHost?: AppHost): Session {
  const { node, queries, recorder, streams, deliveries, deployments, hosts } = parts;
  let detach: (() => void) | undefined;

  /** Only waiting for another run frees a slot. A step may also listen to its own run while it works. */
  const waitingOn = <T>(runId: string, { delivery }: Caller, wait: () => Promise<T>): Promise<T> =>
    delivery === undefined || deliveries.get(delivery)?.runId === runId
      ? wait()
      : deliveries.whileWaiting(delivery, wait);

  const methods: Methods = {
    'runs.get': (params) => queries.getRun(params),
    'runs.wait': (params, caller) =>
      waitingOn(params.runId, caller, () => queries.waitForEnd(params, caller.signal())),
    'runs.list': ({ workflowName, ...filter }) =>
      queries.listRuns({ ...filter, isWanted: (name) => name === (workflowName ?? name) }),
    'steps.get': (params) => queries.getStep(params),
    'steps.list': (params) => queries.listSteps(params),
    'events.create': (params, { delivery }) =>
      recorder.create(params, writerOf(parts, delivery, params.runId, isStepEffect(params.event))),
    'events.createBatch': (params, { delivery }) =>
      recorder.createBatch(params, writerOf(parts, delivery, params.runId, false)),
    'events.get': (params) => queries.getEvent(params),
    'events.list': (params) => queries.listEvents(params),
    'hooks.get': (params) => queries.getHook(params),
    'hooks.getByToken': (params) => queries.getHookByToken(params),
    'hooks.list': (params) => queries.listHooks(params),
    'streams.write': (params) => streams.write(params),
    'streams.close': (params) => streams.close(params),
    'streams.read'(params, caller) {
      const read = (): Promise<StreamPage> => streams.read(params, caller.signal());
      const keepsWorking = params.waitMs === 0 || params.name.endsWith(ABORT_STREAM_SUFFIX);
      return keepsWorking ? read() : waitingOn(params.runId, caller, read);
    },
    'streams.list': ({ runId }) => queries.read(runId, 'none', (_, { view }) => [...view.streams.keys()]),
    queue: ({ messages }) => Promise.all(messages.map((message) => enqueue(parts, message))),
    deployment: () => ({
      bundle: deployments.current ? toHex(deployments.current.infohash) : null,
      runsBundles: hosts.serves(BUNDLE_LANE),
    }),
    host({ deploymentId }) {
      if (!appHost) throw new FreeholdError('REQUEST_INVALID', 'This connection cannot take deliveries.');
      detach?.();
      detach = hosts.attach(deploymentId, appHost);
    },
  };

  const handler: Handler = async (method, params, signal) => {
    const schema = SCHEMAS.get(method);
    if (!schema)
      throw new FreeholdError('FORMAT_UNSUPPORTED', `This executor has no call ${JSON.stringify(method)}.`);
    const { delivery } = validate(ANY_CALL, params);
    const rehearsal = parts.rehearsals.get(delivery);
    if (rehearsal) return rehearsal.answer(method, validate(schema, params));
    try {
      return await methods[method as Method](validate(schema, params) as never, { delivery, signal });
    } catch (thrown) {
      const error = FreeholdError.from(thrown);
      const inFlight = delivery === undefined ? undefined : deliveries.get(delivery);
      if (error.code === 'INTERNAL' && !node.closing.aborted)
        node.log.error({ err: thrown, method }, 'A call failed.');
      else if (inFlight && ERRORS[error.code].status >= 500) inFlight.wasLetDown = true;
      throw error;
    }
  };
  return { handler, close: () => detach?.() };
}

/**
 * A delivery that outlived its executor has seen entries that the crash may have taken, and its message has
 * gone to another delivery. Whatever its replay would still write is refused.
 */
function writerOf(
  { deliveries }: WorldParts,
  id: string | undefined,
  runId: string,
  isEffect: boolean,
): Writer {
  if (id === undefined) return OUTSIDER;
  return {
    isOwnDelivery: deliveries.get(id)?.runId === runId,
    isStepUnderWay: isEffect && deliveries.get(id) !== undefined,
    assertCurrent(): void {
      if (isEffect || deliveries.get(id)) return;
      throw new FreeholdError(
        'DELIVERY_FENCED',
        'The executor has given up on this delivery, and will make another.',
      );
    },
  };
}

async function enqueue(
  { node, runs, scheduler, deployments, hosts }: WorldParts,
  message: Params<'queue'>['messages'][number],
): Promise<string> {
  const { payload } = message;
  if (!('__healthCheck' in payload)) return runs.use(payload.runId, (run) => scheduler.enqueue(run, message));

  // A health check belongs to no run. Its sender waits for the answer, so it is tried once.
  const id = randomUUID();
  const current = deployments.current && toHex(deployments.current.infohash);
  const code = await deployments.codeFor(message.deploymentId ?? current ?? DEFAULT_APP_DEPLOYMENT);
  await hosts
    .deliver(code, { id, messageId: id, attempt: 1, workflow: 'health_check', payload })
    .catch((error: unknown) => {
      node.log.warn(`A health check was not answered: ${messageOf(error)}`);
      throw error;
    });
  return id;
}
