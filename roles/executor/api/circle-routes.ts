import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { shortfallsIn } from '../../../core/coordination/custody/shortfall.ts';
import { statusOf } from '../../../core/coordination/status.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { type ErrorCode, FreeholdError } from '../../../core/node/errors.ts';
import { jsonBody } from '../../../core/node/http.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { didYouMean } from '../../../core/node/suggest.ts';
import { fromHex } from '../../../core/protocol/bytes.ts';
import type { Moved } from '../circle/handoffs.ts';
import type { ApiParts } from './run-routes.ts';

/** One request moves this many at most, so that it is answered while its client still waits. */
const MAX_RUNS = 1000;
const RUNS_AT_ONCE = 256;
const MAX_WAIT_SECONDS = 30;
const CATCH_UP_MS = 1000;

export interface HandoffReport {
  moved: Moved[];
  kept: { runId: string; code: ErrorCode; reason: string }[];
  /** Set when the executor has more runs: ask again with this as `after`. */
  cursor: string | null;
  from: string | null;
}

const handoffBody = z.strictObject({
  /** By default, every unfinished run of `from`, which by default is the executor that is asked. */
  runs: z.array(z.string().min(1).max(128)).max(MAX_RUNS).optional(),
  from: z.string().optional(),
  to: z.string().optional(),
  after: z.string().max(128).optional(),
  /** How long a step under way may take to finish. */
  wait_seconds: z.number().min(0).max(MAX_WAIT_SECONDS).optional(),
});

export function addCircleRoutes(server: FastifyInstance, parts: ApiParts, drainMs: number): void {
  const { circle, archive, standby, calls } = parts;
  const nameOf = (peer: PeerId): string => circle.member(peer)?.name ?? peer;

  function executorCalled(name: string): PeerId {
    const executors = circle.membersIn('executor');
    const found = executors.find((peer) => nameOf(peer) === name);
    if (found) return found;
    const hint = didYouMean(name, executors.map(nameOf));
    throw new FreeholdError('REQUEST_INVALID', `The circle has no executor ${JSON.stringify(name)}.${hint}`);
  }

  async function unfinishedOf(executor: PeerId, after = ''): Promise<string[]> {
    await standby.follower.catchUp(CATCH_UP_MS);
    const runIds = [];
    for await (const { runId } of archive.unfinishedOf(fromHex(executor)))
      if (runId > after && runIds.push(runId) === MAX_RUNS) break;
    return runIds;
  }

  server.get('/v1/status', async () => {
    const [status, short] = await Promise.all([statusOf(circle), shortfallsIn(circle, archive)]);
    return { ...status, short };
  });

  server.post('/v1/handoff', async (request) => {
    const { runs, after, wait_seconds, ...names } = jsonBody(handoffBody, request);
    const to = names.to === undefined ? undefined : executorCalled(names.to);
    const from = names.from === undefined ? circle.self : executorCalled(names.from);
    const runIds = runs ? [...new Set(runs)] : await unfinishedOf(from, after);
    const stepsMs = 1000 * (wait_seconds ?? Math.min(drainMs / 1000, MAX_WAIT_SECONDS));
    const cursor = !runs && runIds.length === MAX_RUNS ? (runIds.at(-1) ?? null) : null;
    const report: HandoffReport = { moved: [], kept: [], cursor, from: runs ? null : nameOf(from) };
    await atMost(RUNS_AT_ONCE, runIds, async (runId) => {
      try {
        report.moved.push(await calls.handOff({ runId, to, stepsMs }));
      } catch (thrown) {
        const { code, message } = FreeholdError.from(thrown);
        if (runs || code !== 'RUN_ENDED') report.kept.push({ runId, code, reason: message });
      }
    });
    return report;
  });
}
