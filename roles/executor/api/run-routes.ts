import { Readable } from 'node:stream';
import { HOOK_RESUME_INPUT_VERSION, SPEC_VERSION_CURRENT, WorkflowRunStatusSchema } from '@workflow/world';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { monotonicFactory } from 'ulid';
import { z } from 'zod';
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import { serialiseJson, showChunkAsJson } from '../../../core/engine/json-values.ts';
import { DEFAULT_APP_DEPLOYMENT, MAX_PAGE_ITEMS, MAX_WAIT_MS } from '../../../core/engine/world/calls.ts';
import { exportRun } from '../../../core/journal/export.ts';
import type { Store } from '../../../core/journal/store.ts';
import { codeOf, FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { jsonBody, validate, whileConnected } from '../../../core/node/http.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type Deployment, isNamed, resolveWorkflow } from '../deployments.ts';
import { OUTSIDER } from '../runs/recorder.ts';
import type { WorldParts } from '../world-service.ts';
import { lineOf, reportOn, resultOf } from './reports.ts';

export interface ApiParts extends WorldParts {
  store: Store;
  blobs: BlobStore;
}

const newUlid = monotonicFactory();
const waitMs = z.coerce.number().int().min(0).max(MAX_WAIT_MS).default(0);

const startBody = z.strictObject({
  workflow: z.string().min(1).max(1024),
  args: z.array(z.unknown()).default([]),
  /** Lets a caller retry a start without starting twice. */
  runId: z.string().optional(),
});
const hookBody = z.strictObject({
  token: z.string().min(1),
  payload: z.unknown(),
  resumeId: z.string().min(1).max(128).optional(),
});
const cancelBody = z.strictObject({ reason: z.string().max(512).optional() });
const listQuery = z.strictObject({
  status: WorkflowRunStatusSchema.optional(),
  workflow: z.string().optional(),
  limit: z.coerce.number().int().min(1).max(MAX_PAGE_ITEMS).optional(),
  cursor: z
    .string()
    .regex(/^wrun_\w{1,59}$/, 'Give the cursor of an earlier listing')
    .optional(),
});
const streamQuery = z.strictObject({
  namespace: z.string().max(512).optional(),
  from: z.coerce.number().int().default(0),
  wait_ms: waitMs,
});
const exportQuery = z.strictObject({ payloads: z.stringbool().default(false) });

const runIdOf = (request: FastifyRequest): string => (request.params as { runId: string }).runId;

export function addRunRoutes(server: FastifyInstance, parts: ApiParts): void {
  const { node, runs, recorder, queries, streams, deployments, store, blobs } = parts;

  server.post('/v1/runs', async (request, reply) => {
    const { workflow, args, runId = `wrun_${newUlid()}` } = jsonBody(startBody, request);
    const eventData = { ...targetOf(workflow, deployments.current), input: await serialiseJson(args) };
    const event = { eventType: 'run_created', specVersion: SPEC_VERSION_CURRENT, eventData } as const;
    await recorder.create({ runId, event, resolveData: 'none' }, OUTSIDER);
    return reply.code(201).send({ runId });
  });

  server.get('/v1/runs', async (request) => {
    const { status, workflow, limit, cursor } = validate(listQuery, request.query);
    const page = await queries.listRuns({
      status: status && [status],
      isWanted: (name) => workflow === undefined || isNamed(name, workflow),
      pagination: { limit, cursor },
      resolveData: 'none',
    });
    return { data: page.data.map(lineOf), cursor: page.cursor };
  });

  server.get('/v1/runs/:runId', (request) =>
    queries.read(runIdOf(request), 'none', (_, run) => reportOn(run, node.name)),
  );

  server.get('/v1/runs/:runId/result', async (request, reply) => {
    const query = validate(z.strictObject({ wait_ms: waitMs }), request.query);
    return resultOf(
      await queries.waitForEnd({ runId: runIdOf(request), waitMs: query.wait_ms }, whileConnected(reply)),
    );
  });

  server.post('/v1/runs/:runId/cancel', async (request) => {
    const runId = runIdOf(request);
    const event = {
      eventType: 'run_cancelled',
      eventData: { cancelReason: jsonBody(cancelBody, request).reason },
    } as const;
    await recorder.create({ runId, event, resolveData: 'none' }, OUTSIDER).catch((error: unknown) => {
      throw codeOf(error) === 'CONFLICT' ? new FreeholdError('RUN_ENDED', messageOf(error)) : error;
    });
    return { runId, status: 'cancelled' };
  });

  server.get('/v1/runs/:runId/stream', async (request, reply) => {
    const runId = runIdOf(request);
    const { namespace, from, wait_ms } = validate(streamQuery, request.query);
    const name = `${runId.replace('wrun_', 'strm_')}_user${namespace ? `_${Buffer.from(namespace).toString('base64url')}` : ''}`;
    // Read first, so that a page that comes with an ended status holds all that the run wrote.
    const { status } = await queries.getRun({ runId, resolveData: 'none' });
    const isOver = status !== 'pending' && status !== 'running';
    const page = await streams.read(
      { runId, name, index: from, limit: MAX_PAGE_ITEMS, waitMs: isOver ? 0 : wait_ms },
      whileConnected(reply),
    );
    const next = page.start + page.chunks.length;
    return {
      data: page.chunks.map(showChunkAsJson),
      next,
      done: (page.closed || isOver) && next >= page.length,
    };
  });

  server.get('/v1/runs/:runId/export', (request, reply) => {
    const withPayloadKey = validate(exportQuery, request.query).payloads;
    return runs.use(runIdOf(request), async ({ journal }) => {
      const bytes = Readable.from(exportRun({ journal, store, blobs, withPayloadKey }), {
        objectMode: false,
      });
      bytes.on('error', (error) =>
        node.log.error({ runId: journal.runId, code: codeOf(error) }, `An export failed: ${error.message}`),
      );
      // A reply is thenable, so the run stays open until the last byte has been sent.
      await reply.type('application/octet-stream').send(bytes);
    });
  });

  server.post('/v1/hooks', async (request) => {
    const { token, payload, resumeId = newUlid() } = jsonBody(hookBody, request);
    const { runId, hookId } = await queries.getHookByToken({ token, resolveData: 'none' });
    const event = {
      eventType: 'hook_received',
      correlationId: hookId,
      eventData: { payload: await serialiseJson(payload) },
    } as const;
    await recorder.create({ runId, event, resumeId, resolveData: 'none' }, OUTSIDER);
    return { runId, hookId };
  });
}

/** The code on which a run starts: the current bundle, or else an app, whose workflows only it knows. */
function targetOf(
  workflow: string,
  bundle: Deployment | undefined,
): { deploymentId: string; workflowName: string; executionContext?: Record<string, unknown> } {
  if (bundle) {
    // By these the SDK chooses the encodings that it may use when it writes to the run.
    const executionContext = {
      workflowCoreVersion: bundle.sdkVersion,
      hookResumeInputVersion: HOOK_RESUME_INPUT_VERSION,
    };
    return {
      deploymentId: toHex(bundle.infohash),
      workflowName: resolveWorkflow(workflow, bundle),
      executionContext,
    };
  }
  if (workflow.startsWith('workflow//'))
    return { deploymentId: DEFAULT_APP_DEPLOYMENT, workflowName: workflow };
  throw new FreeholdError(
    'DEPLOYMENT_NOT_FOUND',
    'No bundle has been deployed. Run `freehold deploy APP`, or name the workflow of an app in full: workflow//./path/to/file//name.',
  );
}
