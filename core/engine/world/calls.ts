// The calls between a World and its executor, over a worker's port, a WebSocket or no channel at all.
import {
  type AnyEventRequest,
  CreateEventSchema,
  type Event,
  type EventBatchResult,
  type EventResult,
  HealthCheckPayloadSchema,
  type Hook,
  type PaginatedResponse,
  type Step,
  WorkflowInvokePayloadSchema,
  type WorkflowRun,
  WorkflowRunStatusSchema,
} from '@workflow/world';
import { z } from 'zod';
import type { StreamPage } from '../../journal/streams.ts';
import { MAX_ATOMIC_OPERATIONS } from '../../protocol/composer.ts';
import { MAX_TARGET_LENGTH, METHODS } from '../../protocol/route-rule.ts';
import { type Answer, question } from '../inquiry/questions.ts';
import { MAX_ACK_REPLICAS } from '../steps/policy.ts';

export const WORLD_PATH = '/v1/world';
export const MAX_PAGE_ITEMS = 1000;
export const MAX_WAIT_MS = 60_000;
export const MAX_CHUNKS_PER_WRITE = 1000;
export const MAX_MESSAGES_PER_CALL = 1000;
const MAX_PERSONAL_LENGTH = 8 * 1024 * 1024;
/** What an app that serves its own flow route is called unless FREEHOLD_DEPLOYMENT says otherwise. */
export const DEFAULT_APP_DEPLOYMENT = 'app';

export const deploymentId = z
  .string()
  .regex(/^[\w.@-]{1,128}$/, 'Use up to 128 letters, digits, dots and dashes');
/** A bundle's deployment id is its infohash. Any other names an app. */
export const isBundleId = (deployment: string): boolean => /^[0-9a-f]{64}$/.test(deployment);

const id = z.string().min(1).max(128);
const runId = id;
const name = z.string().min(1).max(1024);
const httpMethod = z.enum(METHODS);
const resolveData = z.enum(['all', 'none', 'skip-step-inputs']).optional();
export type ResolveData = z.infer<typeof resolveData>;
const waitMs = z.number().min(0).max(MAX_WAIT_MS);

const pagination = z
  .object({
    limit: z.int().min(1).optional(),
    cursor: z.string().max(256).nullish(),
    sortOrder: z.enum(['asc', 'desc']).optional(),
  })
  .optional();
export type Pagination = z.infer<typeof pagination>;

const event: z.ZodType<AnyEventRequest, AnyEventRequest> = CreateEventSchema as never;

/** A step's own level, which overrides its run's. */
const ack = z.union([
  z.object({ type: z.enum(['local', 'survivable', 'finalized']) }),
  z.object({ type: z.literal('replicas'), count: z.int().min(1).max(MAX_ACK_REPLICAS) }),
]);

// What these three carry would be lost with the message. The World stores it, or has the SDK not send it.
const unstored = {
  runInput: z.never().optional(),
  stepInput: z.never().optional(),
  hookInput: z.never().optional(),
};
const payload = z.union([HealthCheckPayloadSchema, WorkflowInvokePayloadSchema.extend(unstored)]);
export type Payload = z.infer<typeof payload>;

export const CALLS = {
  'runs.get': z.object({ runId, resolveData }),
  'runs.wait': z.object({ runId, resolveData, waitMs }),
  'runs.list': z.object({
    workflowName: z.string().optional(),
    status: z.array(WorkflowRunStatusSchema).optional(),
    pagination,
    resolveData,
  }),
  'steps.get': z.object({ runId, stepId: id, resolveData }),
  'steps.list': z.object({ runId, pagination, resolveData }),
  'events.create': z.object({
    runId,
    event,
    resolveData,
    resumeId: id.optional(),
    eventCount: z.int().min(0).optional(),
    sinceCursor: z.string().max(256).optional(),
    skipPreload: z.boolean().optional(),
    ack: ack.optional(),
  }),
  'events.createBatch': z.object({
    runId,
    events: z.array(event).max(MAX_ATOMIC_OPERATIONS),
    resolveData,
    /** By the id of the step that the batch starts. */
    acks: z.record(id, ack).optional(),
  }),
  'events.get': z.object({ runId, eventId: id, resolveData }),
  'events.list': z.object({ runId, correlationId: id.optional(), pagination, resolveData }),
  'hooks.get': z.object({ hookId: id, resolveData }),
  'hooks.getByToken': z.object({ token: z.string(), resolveData }),
  'hooks.list': z.object({ runId: runId.optional(), pagination, resolveData }),
  'streams.write': z.object({
    runId,
    name,
    chunks: z.array(z.instanceof(Uint8Array)).max(MAX_CHUNKS_PER_WRITE),
  }),
  'streams.close': z.object({ runId, name }),
  'streams.read': z.object({
    runId,
    name,
    index: z.int(),
    limit: z.int().min(0).max(MAX_PAGE_ITEMS),
    waitMs,
  }),
  'streams.list': z.object({ runId }),
  queue: z.object({
    messages: z
      .array(
        z.object({
          payload,
          key: z.string().max(512).optional(),
          delaySeconds: z.number().optional(),
          deploymentId: deploymentId.optional(),
        }),
      )
      .max(MAX_MESSAGES_PER_CALL),
  }),
  /** Which grants permit the request, for the run of the delivery that asks. */
  'gateway.find': z.object({ name, method: httpMethod, path: z.string().max(MAX_TARGET_LENGTH) }),
  'gateway.sign': z.object({
    grant: id,
    method: httpMethod,
    target: z
      .string()
      .max(2 * MAX_TARGET_LENGTH)
      .startsWith('/'),
    headers: z.record(name, z.string().max(MAX_TARGET_LENGTH)),
    contentDigest: id,
    key: id,
    nonce: id,
  }),
  'personal.seal': z.object({
    subject: z.string().min(1).max(1024),
    json: z.string().max(MAX_PERSONAL_LENGTH),
  }),
  'personal.reveal': z.object({ reference: z.string().max(5 * MAX_PERSONAL_LENGTH) }),
  analytics: z.object({ question }),
  deployment: z.object({}),
  /** The caller offers to take the deliveries of an app's deployment, for as long as it stays connected. */
  host: z.object({ deploymentId }),
};

export type Method = keyof typeof CALLS;
export type Params<M extends Method> = z.infer<(typeof CALLS)[M]>;

/** Whether a write may be sent again when its answer was lost. */
export function isRepeatableEvent({ event: { eventType }, resumeId }: Params<'events.create'>): boolean {
  return resumeId !== undefined || eventType === 'run_created' || eventType === 'run_cancelled';
}

export interface Results {
  'runs.get': WorkflowRun;
  'runs.wait': WorkflowRun;
  'runs.list': PaginatedResponse<WorkflowRun>;
  'steps.get': Step;
  'steps.list': PaginatedResponse<Step>;
  'events.create': EventResult;
  'events.createBatch': EventBatchResult;
  'events.get': Event;
  'events.list': PaginatedResponse<Event>;
  'hooks.get': Hook;
  'hooks.getByToken': Hook;
  'hooks.list': PaginatedResponse<Hook>;
  'streams.write': void;
  'streams.close': void;
  'streams.read': StreamPage;
  'streams.list': string[];
  queue: string[];
  'gateway.find': { grant: string; upstream: string; urls: string[]; ca: string | null }[];
  /** Every header to send. */
  'gateway.sign': Record<string, string>;
  'personal.seal': string;
  'personal.reveal': string;
  analytics: Answer;
  deployment: { bundle: string | null; runsBundles: boolean };
  host: void;
}

export type Call = <M extends Method>(
  method: M,
  params: Params<M>,
  signal?: AbortSignal,
) => Promise<Results[M]>;
