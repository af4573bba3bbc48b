// A parent that starts its children twenty to a step, and then reads their results.
import { runPath } from '../../cli/client.ts';
import { table } from '../../cli/output.ts';
import type { RunReport } from '../../roles/executor/api/reports.ts';
import type { Report } from '../report.ts';
import { type Cluster, withCluster } from '../cluster.ts';

const BROODS = [100, 1000];

async function raise(
  cluster: Cluster,
  children: number,
): Promise<Record<'children' | 'resultMs' | 'joinedMs' | 'atParent', number>> {
  const { client } = cluster;
  const startMs = performance.now();
  const runId = await cluster.start('brood', children);
  if ((await cluster.result(runId)) !== children) throw new Error(`${runId} has the wrong result.`);
  const resultMs = Math.round(performance.now() - startMs);
  await client.call(runPath(runId, '/checkpoint'), { body: {}, isSlow: true });
  const joinedMs = Math.round(performance.now() - startMs) - resultMs;
  const parent = await client.call<RunReport>(runPath(runId));
  if (parent.children.joined !== children)
    throw new Error(`${runId} has joined ${parent.children.joined} children.`);
  const query = { parent: runId, executor: parent.executor, limit: 1000 };
  const { data } = await client.call<{ data: unknown[] }>('/v1/runs', { query, patienceMs: 60_000 });
  return { children, resultMs, joinedMs, atParent: data.length };
}

export function fission(): Promise<Report> {
  return withCluster({ FREEHOLD_EXECUTOR_CHECKPOINT_DELAY_SECONDS: '3600' }, async (cluster) => {
    await raise(cluster, 20);
    const broods = [];
    for (const children of BROODS) broods.push(await raise(cluster, children));
    const rows = broods.map((each) => [
      `${each.children}`,
      `${each.resultMs} ms`,
      `${each.joinedMs} ms`,
      `${each.atParent}`,
    ]);
    return {
      figures: { fission: broods },
      lines: table([['Children', 'To the result', 'Then to join all', "At the parent's executor"], ...rows]),
    };
  });
}
