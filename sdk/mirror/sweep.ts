import { getQueueTopicPrefix, resolveQueueNamespace, type ValidQueueName } from '@workflow/world';
import { atMost } from '../../core/node/at-most.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import type { Sides } from './run-copy.ts';
import { inWorld, runsIn } from './source.ts';

export const RUNS_AT_ONCE = 8;
/** These would be the same at every try. */
const LASTING =
  /^(MIRROR_DIVERGED|FORMAT_UNSUPPORTED|REQUEST_INVALID|LIMIT_EXCEEDED|RUN_EXPIRED|ASSENT_MISSING|ENCODING_INVALID|JOURNAL_CORRUPT|FOLD_\w+)$/;

export const isRunsOwnFault = (error: unknown): boolean => LASTING.test(FreeholdError.from(error).code);

/**
 * Shows `visit` each run that may have news: first the World's unfinished ones, which there is most to lose of, then the
 * copies that have no end yet, and then all that were created since `sinceMs`.
 */
export async function sweep(
  { world, link, app }: Sides,
  sinceMs: number,
  visit: (runId: string) => Promise<unknown>,
): Promise<void> {
  const seen = new Set<string>();
  const once = (runId: string): Promise<unknown> =>
    seen.has(runId) ? Promise.resolve() : (seen.add(runId), visit(runId));
  for (const status of ['running', 'pending'] as const)
    for await (const runIds of runsIn(world, { status })) await atMost(RUNS_AT_ONCE, runIds, once);
  for await (const runIds of link.unfinished())
    await atMost(
      RUNS_AT_ONCE,
      runIds,
      async (runId) => !seen.has(runId) && (await link.standingOf(runId))?.app === app && once(runId),
    );
  if (sinceMs === Infinity) return;
  // These are not remembered, since there may be millions.
  for await (const runIds of runsIn(world, { sinceMs }))
    await atMost(RUNS_AT_ONCE, runIds, async (runId) => seen.has(runId) || visit(runId));
}

/** An export leaves no message in the World's queue. */
export function wake({ world }: Sides, runId: string): Promise<unknown> {
  return inWorld(async () => {
    const { workflowName, deploymentId, specVersion } = await world.runs.get(runId, { resolveData: 'none' });
    const queue: ValidQueueName = `${getQueueTopicPrefix('workflow', resolveQueueNamespace())}${workflowName}`;
    return world.queue(queue, { runId }, { deploymentId, specVersion });
  });
}
