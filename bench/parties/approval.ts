// From the last signature of an approval to the next step's body.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from '../../cli/client.ts';
import { base64 } from '../../core/node/base64.ts';
import { ballot, RESPONSE_NONCE_BYTES, signResponse } from '../../core/protocol/acts/ballot.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { decode } from '../../core/protocol/codec.ts';
import { type KeyPair, keyPairFromSeed } from '../../core/protocol/signature.ts';
import type { RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import { withCluster } from '../cluster.ts';
import { median, type Report } from '../report.ts';

const WARM_UPS = 5;
const ROUNDS = 31;
/** Outlasts the 3 s after which a waiting run is closed, since people take longer than that. */
const THINKING_MS = 4000;

/** Returns the function that sends the signature. */
async function sign(client: Client, runId: string, by: KeyPair): Promise<() => Promise<unknown>> {
  const path = `/v1/approvals/${(await client.call<RunReport>(`/v1/runs/${runId}`)).approvals[0]?.id}`;
  const asked = decode(ballot, base64.parse((await client.call<{ ballot: string }>(path)).ballot));
  const said = { approves: true, nonce: randomBytes(RESPONSE_NONCE_BYTES), remark: null };
  const signature = toHex(signResponse(asked, said, by));
  const body = { approves: true, nonce: toHex(said.nonce), signer: toHex(by.publicKey), signature };
  return () => client.call(`${path}/responses`, { body });
}

async function timeRounds(client: Client): Promise<number[]> {
  const respondents = [randomBytes(32), randomBytes(32)].map(keyPairFromSeed) as [KeyPair, KeyPair];
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const args = [
    `http://127.0.0.1:${(server.address() as AddressInfo).port}/?`,
    respondents.map(({ publicKey }) => toHex(publicKey)),
  ];
  try {
    const runIds = [];
    while (runIds.length < WARM_UPS + ROUNDS)
      runIds.push(
        (await client.call<{ runId: string }>('/v1/runs', { body: { workflow: 'approved', args } })).runId,
      );
    await delay(THINKING_MS);
    const lastSignatures = [];
    for (const runId of runIds) {
      await (
        await sign(client, runId, respondents[0])
      )();
      lastSignatures.push({ runId, send: await sign(client, runId, respondents[1]) });
    }
    await delay(THINKING_MS);

    const times = [];
    for (const { runId, send } of lastSignatures) {
      const startMs = performance.now();
      const knocked = once(server, 'request').then(([, response]) => {
        (response as ServerResponse).end();
        return performance.now() - startMs;
      });
      times.push((await Promise.all([knocked, send()]))[0]);
      const { status } = await client.call<RunResult>(`/v1/runs/${runId}/result`, {
        query: { wait_ms: 60_000 },
      });
      if (status !== 'completed') throw new Error(`${runId} is ${status}.`);
      await delay(500);
    }
    return times.slice(WARM_UPS).map(Math.round);
  } finally {
    server.close().closeAllConnections();
  }
}

export async function approval(): Promise<Report> {
  const times = await withCluster({}, ({ client }) => timeRounds(client));
  const figures = { medianMs: median(times), worstMs: Math.max(...times) };
  const line = `From the last signature to the next step: ${figures.medianMs} ms, and at worst ${figures.worstMs} ms`;
  return { figures: { approval: figures }, lines: [line] };
}
