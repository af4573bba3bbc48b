// What it costs another executor to go on with a run, against the length of its journal.
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { runPath } from '../../cli/client.ts';
import { table } from '../../cli/output.ts';
import { sizeOf } from '../../cli/quantities.ts';
import type { HandoffReport } from '../../roles/executor/api/circle-routes.ts';
import type { RunReport } from '../../roles/executor/api/reports.ts';
import { median, type Report } from '../report.ts';
import { type Cluster, withCluster } from '../cluster.ts';

const LENGTHS = [100, 1000, 10_000];
const ROUNDS = 3;

interface Cost {
  ms: number;
  bytes: number;
}

async function costsAt(
  cluster: Cluster,
  steps: number,
): Promise<{ journal: Cost; capsule: Cost; checkpointMs: number }> {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const knock = async (): Promise<unknown> => ((await once(server, 'request'))[1] as ServerResponse).end();
  const [client, token] = [cluster.client, `resume-${steps}`];
  try {
    const reached = knock();
    const runId = await cluster.start(
      'veteran',
      `http://127.0.0.1:${(server.address() as AddressInfo).port}/?`,
      steps,
      token,
    );
    await reached;
    /** From asking for a handoff to the body of the next step at the successor. An export is all that one would fetch. */
    const measure = async (): Promise<Cost> => {
      const times: number[] = [];
      for (let round = 0; round < ROUNDS; round++) {
        await delay(1000);
        const [startMs, knocked] = [performance.now(), knock()];
        const { moved } = await client.call<HandoffReport>('/v1/handoff', { body: { runs: [runId] } });
        if (moved.length !== 1) throw new Error(`${runId} was not handed off.`);
        await Promise.all([
          knocked.then(() => times.push(performance.now() - startMs)),
          client.call('/v1/hooks', { body: { token, payload: null } }),
        ]);
      }
      let bytes = 0;
      for await (const chunk of await client.open(runPath(runId, '/export')))
        bytes += (chunk as Uint8Array).length;
      return { ms: Math.round(median(times)), bytes };
    };
    const journal = await measure();
    const startMs = performance.now();
    await client.call(runPath(runId, '/checkpoint'), { body: {} });
    const checkpointMs = Math.round(performance.now() - startMs);
    await client.call('/v1/prune', { body: {}, isSlow: true });
    if (!(await client.call<RunReport>(runPath(runId))).pruned) throw new Error(`${runId} was not pruned.`);
    return { journal, capsule: await measure(), checkpointMs };
  } finally {
    server.close().closeAllConnections();
  }
}

export function resume(): Promise<Report> {
  return withCluster({ FREEHOLD_EXECUTOR_CHECKPOINT_ENTRIES: '1000000' }, async (cluster) => {
    await costsAt(cluster, 10);
    const costs = [];
    for (const steps of LENGTHS) costs.push({ steps, ...(await costsAt(cluster, steps)) });
    const rows = costs.map(({ steps, journal, capsule, checkpointMs }) => [
      String(steps),
      ...[journal, capsule].map(({ ms, bytes }) => `${ms} ms, ${sizeOf(bytes)}`),
      `${checkpointMs} ms`,
    ]);
    return {
      figures: { resume: costs },
      lines: table([['Steps', 'From the journal', 'From a capsule', 'The checkpoint'], ...rows]),
    };
  });
}
