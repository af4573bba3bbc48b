import { Readable } from 'node:stream';
import { HOOK_RESUME_INPUT_VERSION, SPEC_VERSION_CURRENT } from '@workflow/world';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { monotonicFactory } from 'ulid';
import { z } from 'zod';
import type { Seat } from '../../../core/coordination/seat.ts';
import type { Standby } from '../../../core/coordination/standby.ts';
import { filterOf, runQuery } from '../../../core/engine/inquiry/run-filter.ts';
import { serialiseJson, showChunkAsJson } from '../../../core/engine/json-values.ts';
import { DEFAULT_APP_DEPLOYMENT, MAX_PAGE_ITEMS, MAX_WAIT_MS } from '../../../core/engine/world/calls.ts';
import { exportRun } from '../../../core/journal/export.ts';
import { codeOf, FreeholdError, messageOf } from '../../../core/node/errors.ts';
import { jsonBody, validate, whileConnected } from '../../../core/node/http.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { cancelIfShared } from '../acts/cancellations.ts';
import { tierSetting } from '../availability.ts';
import type { Caller, Router } from '../circle/router.ts';
import { type Deployment, resolveWorkflow } from '../deployments.ts';
import { RUN_ID } from '../runs/genesis.ts';
import type { OpenRun, OpenRuns } from '../runs/open-runs.ts';
import type { Queries } from '../runs/queries.ts';
import { attributesFor } from '../runs/terms.ts';
import type { WorldParts } from '../world-service.ts';
import { reportOn, resultOf } from './reports.ts';

export interface ApiParts extends WorldParts, Pick<Seat, 'circle' | 'archive' | 'blobs' | 'vendors'> {
  standby: Standby;
  router: Router;
  runs: OpenRuns;
  queries: Queries;
}

const newUlid = monotonicFactory();
const waitMs = z.coerce.number().int().min(0).max(MAX_WAIT_MS).default(0);

const startBody = z.strictObject({
  workflow: z.string().min(1).max(1024),
  args: z.array(z.unknown()).default([]),
  /** Lets a caller retry a start without starting twice. */
  runId: z.string().optional(),
  ack: z.string().max(64).optional(),
  availability: tierSetting.optional(),
  readiness: z.string().optional(),
  participants: z.string().optional(),
  failover: z.string().optional(),
  cancellers: z.string().optional(),
  cosigners: z.string().optional(),
  checkpoint_quorum: z.coerce.string().optional(),
  retention: z.string().optional(),
});
const hookBody = z.strictObject({
  token: z.string().min(1),
  payload: z.unknown(),
  resumeId: z.string().min(1).max(128).optional(),
});
const cancelBody = z.strictObject({ reason: z.string().max(512).optional() });
const PLAIN_FILTERS = new Set(['status', 'workflow', 'limit', 'cursor']);
const streamQuery = z.strictObject({
  namespace: z.string().max(512).optional(),
  from: z.coerce.number().int().default(0),
  wait_ms: waitMs,
});
const exportQuery = z.strictObject({ payloads: z.stringbool().default(false) });

const runIdOf = (request: FastifyRequest): string => (request.params as { runId: string }).runId;

function callerOf(reply: FastifyReply): Caller {
  const connected = whileConnected(reply);
  return { delivery: undefined, signal: () => connected };
}

export function addRunRoutes(server: FastifyInstance, parts: ApiParts): void {
  const {
    node,
    circle,
    standby,
    router,
    runs,
    queries,
    calls,
    inquiries,
    directory,
    releases,
    blobs,
    personal,
  } = parts;
  const report = router.route({
    method: 'runs.report',
    schema: z.object({ runId: z.string() }),
    here: ({ runId }) => queries.read(runId, 'none', (_, run) => reportOn(run, parts)),
    fromCopy: (run) => reportOn(run, parts),
  });

  server.post('/v1/runs', async (request, reply) => {
    const { workflow, args, runId = `wrun_${newUlid()}`, ...chosen } = jsonBody(startBody, request);
    const eventData = {
      ...targetOf(workflow, await releases.current()),
      input: await serialiseJson(args),
      attributes: attributesFor(chosen),
    };
    const event = { eventType: 'run_created', specVersion: SPEC_VERSION_CURRENT, eventData } as const;
    await calls['events.create']({ runId, event, resolveData: 'none' });
    return reply.code(201).send({ runId });
  });

  server.get('/v1/runs', async (request) => {
    const query = validate(runQuery, request.query);
    const filter = filterOf(query);
    // The plain listing is first-hand, and so needs no indexer to be there or to be honest.
    const isPlain = Object.keys(query).every((name) => PLAIN_FILTERS.has(name));
    return isPlain ? inquiries.scan(filter) : inquiries.answer({ about: 'runs', filter });
  });

  server.get('/v1/runs/:runId', async (request) => personal.show(await report({ runId: runIdOf(request) })));

  server.get('/v1/runs/:runId/result', async (request, reply) => {
    const query = validate(z.strictObject({ wait_ms: waitMs }), request.query);
    const run = await calls.result({ runId: runIdOf(request), waitMs: query.wait_ms }, callerOf(reply));
    return personal.show(resultOf(run));
  });

  server.post('/v1/runs/:runId/cancel', async (request) => {
    const runId = runIdOf(request);
    const { reason } = jsonBody(cancelBody, request);
    if (await cancelIfShared(parts, runId, reason)) return { runId, status: 'cancelled' };
    const event = { eventType: 'run_cancelled', eventData: { cancelReason: reason } } as const;
    await calls['events.create']({ runId, event, resolveData: 'none' }).catch((error: unknown) => {
      throw codeOf(error) === 'CONFLICT' ? new FreeholdError('RUN_ENDED', messageOf(error)) : error;
    });
    return { runId, status: 'cancelled' };
  });

  server.get('/v1/runs/:runId/stream', async (request, reply) => {
    const runId = runIdOf(request);
    const { namespace, from, wait_ms } = validate(streamQuery, request.query);
    const name = `${runId.replace('wrun_', 'strm_')}_user${namespace ? `_${Buffer.from(namespace).toString('base64url')}` : ''}`;
    // Read first, so that a page that comes with an ended status holds all that the run wrote.
    const { status } = await calls['runs.get']({ runId, resolveData: 'none' });
    const isOver = status !== 'pending' && status !== 'running';
    const page = await calls['streams.read'](
      { runId, name, index: from, limit: MAX_PAGE_ITEMS, waitMs: isOver ? 0 : wait_ms },
      callerOf(reply),
    );
    const next = page.start + page.chunks.length;
    return {
      data: await personal.show(page.chunks.map(showChunkAsJson)),
      next,
      done: (page.closed || isOver) && next >= page.length,
    };
  });

  server.get('/v1/runs/:runId/export', async (request, reply) => {
    const runId = runIdOf(request);
    const withPayloadKey = validate(exportQuery, request.query).payloads;
    // Every executor holds every run, so a large file need not pass through two of them.
    const run = await router.persist(runId, async (abandoned): Promise<OpenRun> => {
      const dossier = RUN_ID.test(runId) ? await standby.refresh(runId) : undefined;
      if (dossier && !standby.leads(dossier)) return runs.useCopy(runId, (copy) => Promise.resolve(copy));
      return runs.use(runId, (own) => {
        if (!abandoned().aborted) runs.retain(own);
        return own;
      });
    });
    try {
      const source = { journal: run.journal, blobs, rosters: circle.rosters, withPayloadKey };
      const bytes = Readable.from(exportRun(source), { objectMode: false });
      bytes.on('error', (error) =>
        node.log.error({ runId, code: codeOf(error) }, `An export failed: ${error.message}`),
      );
      // A reply is thenable, so the run stays open until the last byte has been sent.
      await reply.type('application/octet-stream').send(bytes);
    } finally {
      runs.release(run);
    }
  });

  server.post('/v1/hooks', async (request) => {
    const { token, payload, resumeId = newUlid() } = jsonBody(hookBody, request);
    const { runId, hookId } = await directory.find(token, 'none');
    const event = {
      eventType: 'hook_received',
      correlationId: hookId,
      eventData: { payload: await serialiseJson(payload) },
    } as const;
    await calls['events.create']({ runId, event, resumeId, resolveData: 'none' });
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
