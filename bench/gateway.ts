// A gateway with every check on and three witnesses, beside a bare proxy in front of the same API.
import { type ChildProcess, fork } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { type Dispatcher, Pool } from 'undici';
import { Client } from '../cli/client.ts';
import type { Process } from '../cli/commands/serve.ts';
import { keysIn } from '../cli/enrolment.ts';
import { table } from '../cli/output.ts';
import type { CircleStatus } from '../core/coordination/status.ts';
import { signRequest } from '../core/keys/request-signature.ts';
import { delegate } from '../core/keys/ucan.ts';
import { atMost } from '../core/node/at-most.ts';
import {
  type Card,
  CARD_PATH,
  contentDigestOf,
  OUTCOME_HEADER,
  PROXY_PREFIX,
} from '../core/node/gateway-http.ts';
import { withClusterAt } from './cluster.ts';
import { withScratch } from './place.ts';
import { median, type Report } from './report.ts';

const RUNS = 100;
const CONNECTIONS = 128;
const LOAD = { warmUps: 2, rounds: 5, requests: 10_000 };
const IDLE = { requests: 1000, pauseMs: 5 };
const MODES = ['header', 'none'] as const;
const PATH = '/v1/charges';
const BODY = Buffer.from(JSON.stringify({ cents: 1200, currency: 'eur', customer: 'cus_Marigold' }));
const HEADERS = { 'content-type': 'application/json' };

type Name = 'bare' | (typeof MODES)[number];
type Request = Pick<Dispatcher.RequestOptions, 'path' | 'headers'>;

interface Contender {
  pool: Pool;
  /** Signing is the executor's work, and is done before the clock starts. */
  prepare(count: number): Promise<Request[]>;
}

async function send({ pool }: Contender, request: Request): Promise<void> {
  const { statusCode, headers, body } = await pool.request({ ...request, method: 'POST', body: BODY });
  const text = await body.text();
  if (statusCode !== 201 || headers[OUTCOME_HEADER] === 'replayed')
    throw new Error(`The answer was ${statusCode}: ${text}`);
}

async function throughput(contender: Contender): Promise<number> {
  const requests = await contender.prepare(LOAD.requests);
  const beganAt = performance.now();
  await atMost(CONNECTIONS, requests, (request) => send(contender, request));
  return (1000 * requests.length) / (performance.now() - beganAt);
}

async function latency(contender: Contender): Promise<number> {
  const times = [];
  for (const request of await contender.prepare(IDLE.requests)) {
    await delay(IDLE.pauseMs);
    const beganAt = performance.now();
    await send(contender, request);
    times.push(performance.now() - beganAt);
  }
  return median(times);
}

/** Each request has a key of its own, and comes from one of many runs that the executor really leads. */
async function contendersOf([executor, ...others]: Process[]): Promise<
  Record<(typeof MODES)[number], Contender>
> {
  const gateway = others.find(({ role }) => role === 'gateway') as Process;
  const client = new Client({ data: (executor as Process).data });
  const runIds: string[] = [];
  while (runIds.length < RUNS)
    runIds.push((await client.call<{ runId: string }>('/v1/runs', { body: { workflow: 'waiting' } })).runId);
  const [signer, owner] = await Promise.all([keysIn((executor as Process).data), keysIn(gateway.data)]);
  const { did } = await client.call<CircleStatus>('/v1/status');
  const pool = new Pool(gateway.url, { connections: CONNECTIONS });
  const contentDigest = contentDigestOf(createHash('sha256').update(BODY).digest());

  async function contenderFor(upstream: string): Promise<Contender> {
    const scopes = [{ upstream, rule: { method: 'POST', segments: PATH.split('/').slice(1) } }];
    const { last } = await delegate(owner.keyPair, {
      audience: did,
      scopes,
      expiresAtMs: Date.now() + 3_600_000,
    });
    const call = {
      method: 'POST',
      target: PROXY_PREFIX + upstream + PATH,
      headers: HEADERS,
      contentDigest,
      epoch: 0,
      grant: last.token,
    };
    async function prepare(count: number): Promise<Request[]> {
      const { nonce } = (await (await pool.request({ method: 'GET', path: CARD_PATH })).body.json()) as Card;
      return Array.from({ length: count }, (_, index) => ({
        path: call.target,
        headers: signRequest(
          { ...call, nonce, key: randomUUID(), runId: runIds[index % RUNS] as string },
          signer.keyPair,
        ),
      }));
    }
    return { pool, prepare };
  }
  return { header: await contenderFor('header'), none: await contenderFor('none') };
}

async function race(contenders: Record<Name, Contender>): Promise<Report> {
  const names = Object.keys(contenders) as Name[];
  const rates: Record<Name, number[]> = { bare: [], header: [], none: [] };
  for (let round = 0; round < LOAD.warmUps + LOAD.rounds; round++)
    for (const name of names) rates[name].push(await throughput(contenders[name]));
  const figures = {} as Record<Name, { perSecond: number; idleMs: number }>;
  for (const name of names) {
    // Lets the standbys and the stores come to rest.
    await delay(2000);
    figures[name] = {
      perSecond: Math.round(median(rates[name].slice(LOAD.warmUps))),
      idleMs: await latency(contenders[name]),
    };
  }
  const row = (title: string, { perSecond, idleMs }: typeof figures.bare): string[] => [
    title,
    String(perSecond),
    (perSecond / figures.bare.perSecond).toFixed(2),
    `${idleMs.toFixed(2)} ms`,
    `${(idleMs - figures.bare.idleMs).toFixed(2)} ms`,
  ];
  const lines = table([
    ['Proxy', 'Requests a second', 'Ratio', 'Median when idle', 'Added'],
    row('Bare fastify and undici', figures.bare),
    ...MODES.map((mode) => row(`Gateway, idempotency = "${mode}"`, figures[mode])),
  ]);
  return { figures: { gateway: figures }, lines };
}

export function gateway(): Promise<Report> {
  return withScratch({ API_TOKEN: 'Bearer sk_bench_0123456789abcdef' }, async (place) => {
    const servers: ChildProcess[] = [];
    const serve = async (...args: string[]): Promise<string> => {
      servers.unshift(fork(join(import.meta.dirname, 'gateway-process.ts'), args));
      return (await once(servers[0] as ChildProcess, 'message'))[0] as string;
    };
    try {
      const api = await serve();
      const upstreams = MODES.map(
        (mode) =>
          `[gateway.upstreams.${mode}]\nurl = "${api}"\nidempotency = "${mode}"\nallow = ["POST ${PATH}"]\n` +
          'credential = { header = "Authorization", env = "API_TOKEN" }\n',
      );
      await writeFile(join(place.cwd, 'freehold.toml'), upstreams.join(''));
      const bare: Contender = {
        pool: new Pool(await serve(api), { connections: CONNECTIONS }),
        prepare: (count) => Promise.resolve(Array<Request>(count).fill({ path: PATH, headers: HEADERS })),
      };
      return await withClusterAt(place, async ({ processes }) =>
        race({ bare, ...(await contendersOf(processes)) }),
      );
    } finally {
      for (const server of servers) server.disconnect();
    }
  });
}
