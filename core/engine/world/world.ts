import { EntityConflictError } from '@workflow/errors';
import {
  type AnyEventRequest,
  type CreateEventParams,
  type EventResult,
  type MessageId,
  type QueueOptions,
  type QueuePayload,
  SPEC_VERSION_CURRENT,
  type WaitForTerminalRunStatusParams,
  type World,
} from '@workflow/world';
import { monotonicFactory } from 'ulid';
import { hostingGateways } from '../gateway/host.ts';
import type { PersonalStore } from '../personal-reference.ts';
import { pinSdkSettings } from '../sdk-settings.ts';
import { createAnalytics } from './analytics.ts';
import {
  type Call,
  isBundleId,
  MAX_MESSAGES_PER_CALL,
  MAX_WAIT_MS,
  type Params,
  type ResolveData,
} from './calls.ts';
import { nextChildId } from './child-ids.ts';
import { currentDelivery } from './delivery.ts';
import { toSdkError } from './sdk-errors.ts';
import { SharedLogs } from './shared-logs.ts';
import { ackFor, acksFor, notingDoubt } from './step-starts.ts';
import { createStreams } from './streams.ts';

/** What differs between a World in a bundle's worker and one in an app. */
export interface WorldLink extends Pick<World, 'createQueueHandler' | 'start' | 'close'> {
  send(method: string, params: object, signal?: AbortSignal): Promise<unknown>;
  deploymentId(): Promise<string>;
}

type Published = { message: QueuePayload; opts?: QueueOptions };
type Resolving = { resolveData?: ResolveData };

const newUlid = monotonicFactory();

/** The SDK's World contract, as calls to an executor. It keeps no state that matters. */
export function createWorldOver(link: WorldLink): World & { personal: PersonalStore } {
  pinSdkSettings();
  const creations = new Map<string, Promise<unknown>>();

  const callPlainly = ((method, params, signal) =>
    link.send(method, { ...params, delivery: currentDelivery()?.id }, signal)) as Call;
  const call = (async (method, params, signal) => {
    try {
      return await callPlainly(method, params, signal);
    } catch (error) {
      throw toSdkError(error, params);
    }
  }) as Call;
  const logs = new SharedLogs(call);

  function create(
    given: string | null,
    event: AnyEventRequest,
    params: CreateEventParams = {},
  ): Promise<EventResult> {
    const runId = given ?? `wrun_${newUlid()}`;
    const { resolveData, resumeId, eventCount, sinceCursor, skipPreload } = params;
    const created = call('events.create', {
      runId,
      event,
      resolveData,
      resumeId,
      eventCount,
      sinceCursor,
      skipPreload,
      ack: ackFor(event),
    });
    if (event.eventType === 'run_created') {
      const forget = (): boolean => creations.delete(runId);
      creations.set(runId, created);
      created.then(forget, forget);
    }
    return logs.noting(created.then((result) => notingDoubt(call, event, result)));
  }

  /**
   * `start()` sends the creation and this message at once, and ignores a failed creation if the message
   * goes through. So the message succeeds only when the run is durable. Creating a run also queues it.
   */
  async function awaitCreation(runId: string, input: NonNullable<RunInput>): Promise<null> {
    const { specVersion, ...eventData } = input;
    try {
      await (creations.get(runId) ?? create(runId, { eventType: 'run_created', specVersion, eventData }));
    } catch (error) {
      if (!EntityConflictError.is(error)) throw error;
    }
    return null;
  }

  async function publish(batch: readonly Published[]): Promise<{ messageId: MessageId }[]> {
    const ids: string[] = [];
    for (let from = 0; from < batch.length; from += MAX_MESSAGES_PER_CALL) {
      const messages = batch.slice(from, from + MAX_MESSAGES_PER_CALL).map(({ message, opts = {} }) => ({
        payload: message as Params<'queue'>['messages'][number]['payload'],
        key: opts.idempotencyKey,
        delaySeconds: opts.delaySeconds,
        deploymentId: opts.deploymentId,
      }));
      ids.push(...(await call('queue', { messages })));
    }
    return ids.map((id) => ({ messageId: id as MessageId }));
  }

  const getDeploymentId = (): Promise<string> =>
    link.deploymentId().catch((error: unknown) => Promise.reject(toSdkError(error, {})));

  return {
    specVersion: SPEC_VERSION_CURRENT,
    capabilities: {
      hookRetention: { active: true },
      hookResumeDedup: true,
      hookForceClaim: true,
      dynamicWorkflowCode: true,
    },
    createQueueHandler: (prefix, handler) =>
      link.createQueueHandler(prefix, (message, meta) =>
        hostingGateways(callPlainly, () => handler(message, meta)),
      ),
    start: link.start,
    close: link.close,
    getDeploymentId,
    createRunId: () => nextChildId() ?? newUlid(),
    async resolveLatestDeploymentId() {
      const own = await getDeploymentId();
      return isBundleId(own) ? ((await call('deployment', {})).bundle ?? own) : own;
    },

    async queue(_name, message, opts) {
      if ('runInput' in message && message.runInput)
        return { messageId: await awaitCreation(message.runId, message.runInput) };
      const [published] = await publish([{ message, opts }]);
      return published ?? { messageId: null };
    },
    queueBatch: (_name, batch) => publish(batch),

    // The casts choose among overloads that differ only in which fields `resolveData` leaves out.
    runs: {
      get: (runId: string, { resolveData }: Resolving = {}) => call('runs.get', { runId, resolveData }),
      waitForTerminalStatus: (
        runId: string,
        { resolveData, timeoutMs = MAX_WAIT_MS, signal }: WaitForTerminalRunStatusParams = {},
      ) =>
        call(
          'runs.wait',
          { runId, resolveData, waitMs: Math.max(0, Math.min(timeoutMs, MAX_WAIT_MS)) },
          signal,
        ),
      list: ({ status, ...rest }: Parameters<World['runs']['list']>[0] = {}) =>
        call('runs.list', { ...rest, status: typeof status === 'string' ? [status] : status }),
    } as World['runs'],
    steps: {
      get: (runId: string, stepId: string, { resolveData }: Resolving = {}) =>
        call('steps.get', { runId, stepId, resolveData }),
      list: (params: Params<'steps.list'>) => call('steps.list', params),
    } as World['steps'],
    events: {
      create: create,
      createBatch: (runId, batch, { resolveData } = {}) => {
        const events = batch.map(({ event }) => event);
        return call('events.createBatch', { runId, events, resolveData, acks: acksFor(events) });
      },
      get: (runId, eventId, { resolveData } = {}) => call('events.get', { runId, eventId, resolveData }),
      list: (params) => logs.list(params),
      listByCorrelationId: (params) => call('events.list', params),
    },
    hooks: {
      get: (hookId, { resolveData } = {}) => call('hooks.get', { hookId, resolveData }),
      getByToken: (token, { resolveData } = {}) => call('hooks.getByToken', { token, resolveData }),
      list: (params) => call('hooks.list', params),
    },
    streams: createStreams(call),
    analytics: createAnalytics(call),
    personal: {
      seal: (subject, json) => callPlainly('personal.seal', { subject, json }),
      reveal: (reference) => callPlainly('personal.reveal', { reference }),
    },
  };
}

type RunInput = Extract<QueuePayload, { runInput?: unknown }>['runInput'];
