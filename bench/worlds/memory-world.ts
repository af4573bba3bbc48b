// As much of a World as the chain needs, in memory. What it takes is the SDK's own cost, which no World can go below.
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { EntityConflictError } from '@workflow/errors';
import {
  type AnyEventRequest,
  type CreateEventParams,
  type Event,
  type MessageId,
  slotToEventId,
  SPEC_VERSION_CURRENT as specVersion,
  type World,
} from '@workflow/world';
import type { QueueHandler } from '../../core/engine/world/delivery.ts';

interface Run {
  fields: Record<string, unknown>;
  events: Event[];
}

export function createMemoryWorld(route: (request: Request) => Promise<Response>): World {
  const runs = new Map<string, Run>();
  const endings = new EventEmitter().setMaxListeners(0);
  let deliver: QueueHandler | undefined;

  function append(runId: string, { events }: Run, event: { eventType: string }): Event {
    const eventId = slotToEventId(events.length + 1);
    events.push({ ...event, runId, eventId, specVersion, createdAt: new Date() } as Event);
    return events.at(-1) as Event;
  }

  const page = (runId: string, after = 0): { data: Event[]; cursor: string; hasMore: false } => {
    const events = runs.get(runId)?.events ?? [];
    return { data: events.slice(after), cursor: String(events.length), hasMore: false };
  };

  function create(runId: string, request: AnyEventRequest, { sinceCursor }: CreateEventParams = {}): object {
    const now = new Date();
    const times = { specVersion, createdAt: now, updatedAt: now };
    if (request.eventType === 'run_created') {
      if (runs.has(runId)) throw new EntityConflictError(`${runId} exists.`);
      runs.set(runId, { fields: { ...request.eventData, ...times, runId, status: 'pending' }, events: [] });
    }
    const run = runs.get(runId) as Run;
    const answer: Record<string, unknown> = { run: run.fields };
    if (request.eventType === 'run_started') Object.assign(run.fields, { status: 'running', startedAt: now });
    if (request.eventType === 'step_started') {
      const { correlationId: stepId, eventData } = request;
      append(runId, run, { ...request, eventType: 'step_created' });
      answer.stepCreated = true;
      answer.step = { ...eventData, ...times, runId, stepId, status: 'running', attempt: 1, startedAt: now };
    }
    answer.event = append(runId, run, request);
    if (request.eventType === 'run_completed' || request.eventType === 'run_failed') {
      Object.assign(run.fields, request.eventData, { status: request.eventType.slice(4), completedAt: now });
      endings.emit(runId);
    }
    if (sinceCursor === undefined && request.eventType !== 'run_started') return answer;
    const { data: events, ...rest } = page(runId, Number(sinceCursor ?? 0));
    return { ...answer, events, ...rest };
  }

  const world = {
    specVersion,
    getDeploymentId: async () => 'memory',
    // The first request makes the SDK hand over its handler.
    start: () => route(new Request('http://memory.invalid/')),
    createQueueHandler(_prefix: string, handler: QueueHandler) {
      deliver = handler;
      return async () => new Response();
    },
    async queue(queueName: string, message: object) {
      const messageId = randomUUID() as MessageId;
      setImmediate(() => void deliver?.(message, { attempt: 1, queueName, messageId }));
      return { messageId };
    },
    runs: {
      get: async (runId: string) => runs.get(runId)?.fields,
      async waitForTerminalStatus(runId: string) {
        if (!runs.get(runId)?.fields.completedAt) await once(endings, runId);
        return runs.get(runId)?.fields;
      },
    },
    events: {
      create: async (...args: Parameters<typeof create>) => create(...args),
      list: async ({ runId, pagination }: Parameters<World['events']['list']>[0]) =>
        page(runId, Number(pagination?.cursor ?? 0)),
    },
  };
  return world as unknown as World;
}
