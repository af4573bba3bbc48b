// How long runs stand still when their executor is killed, and when it hands them off.
import { EventEmitter, once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { Client } from '../cli/client.ts';
import type { Process } from '../cli/commands/serve.ts';
import { table } from '../cli/output.ts';
import { atMost } from '../core/node/at-most.ts';
import type { HandoffReport } from '../roles/executor/api/circle-routes.ts';
import { untilWhole } from './circle.ts';
import { type Cluster, withCluster } from './cluster.ts';
import { median, type Report } from './report.ts';
import { runsAt } from './runs.ts';

const ROUNDS = { one: 5, many: 1, handoff: 9 };
const MANY = 1000;
/** Outlasts the cooldown, and lets a restarted executor load the bundle. */
const SETTLE_MS = 4000;

type Knock = [run: number, pid: number, response: ServerResponse];

/** A cluster with `lan` timing, and the server on which its runs' steps knock. */
interface Bench {
  url: string;
  knocks: EventEmitter<{ knock: Knock }>;
  /** The leader is first. */
  executors: [Process, Process];
  restart(dead: Process): Promise<Process>;
}

const clientOf = ({ data }: Process): Client => new Client({ data });
const finish = (response: ServerResponse): unknown => response.writeHead(204).end();

async function startRuns({ url, executors: [leader] }: Bench, count: number): Promise<string[]> {
  const runIds: string[] = [];
  await atMost(32, [...Array(count).keys()], async (run) => {
    runIds.push(await runsAt(clientOf(leader)).start('knocking', `${url}?run=${run}`));
  });
  return runIds;
}

const completion = (at: Process, runIds: string[]): Promise<void> =>
  atMost(32, runIds, runsAt(clientOf(at)).result);

/** Resolves once each of `count` runs has knocked from that executor. */
function knocksFrom({ knocks }: Bench, { pid }: Process, count: number, answers: boolean): Promise<void> {
  const runs = new Set<number>();
  return new Promise((resolve) => {
    knocks.on('knock', function listener(run, from, response) {
      if (from !== pid) return;
      if (answers) finish(response);
      if (runs.add(run).size < count) return;
      knocks.off('knock', listener);
      resolve();
    });
  });
}

/** Every run is in the middle of a step. The time ends when the last has begun that step again at the standby. */
async function timeKill(bench: Bench, count: number): Promise<number> {
  const [leader, standby] = bench.executors;
  const [runIds] = await Promise.all([startRuns(bench, count), knocksFrom(bench, leader, count, false)]);
  await delay(1000 + Math.random() * 1000);
  const resumed = knocksFrom(bench, standby, count, true);
  const killedAt = performance.now();
  process.kill(leader.pid, 'SIGKILL');
  await resumed;
  const ms = performance.now() - killedAt;
  await completion(standby, runIds);
  bench.executors = [standby, await bench.restart(leader)];
  return ms;
}

/** The gap between a busy run's last step at one executor and its first at the other. */
async function timeHandoff(bench: Bench): Promise<number> {
  const [leader, standby] = bench.executors;
  let lastAt = NaN;
  const gap = new Promise<number>((resolve) => {
    bench.knocks.on('knock', function listener(_run, pid, response) {
      if (pid === leader.pid) {
        lastAt = performance.now();
        return void response.end();
      }
      resolve(performance.now() - lastAt);
      bench.knocks.off('knock', listener);
      finish(response);
    });
  });
  const runs = await startRuns(bench, 1);
  await delay(500);
  const { kept } = await clientOf(leader).call<HandoffReport>('/v1/handoff', { body: { runs } });
  if (kept[0]) throw new Error(kept[0].reason);
  await completion(standby, runs);
  bench.executors = [standby, leader];
  return gap;
}

async function withBench<T>({ processes, launch }: Cluster, use: (bench: Bench) => Promise<T>): Promise<T> {
  const knocks: Bench['knocks'] = new EventEmitter();
  const server = createServer((request, response) => {
    const query = new URLSearchParams(request.url?.slice(1));
    knocks.emit('knock', Number(query.get('run')), Number(query.get('pid')), response);
  });

  async function restart({ data }: Process): Promise<Process> {
    const [restarted] = (await launch('executor', '--data', data).ready) as [Process];
    await untilWhole(clientOf(restarted));
    await delay(SETTLE_MS);
    return restarted;
  }
  try {
    await once(server.listen({ host: '127.0.0.1', port: 0, backlog: MANY }), 'listening');
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
    const executors = processes.slice(0, 2) as Bench['executors'];
    await delay(SETTLE_MS);
    return await use({ url, knocks, executors, restart });
  } finally {
    server.close().closeAllConnections();
  }
}

export const failover = (): Promise<Report> =>
  withCluster({ FREEHOLD_EXECUTOR_CONCURRENCY: String(MANY) }, measure);

function measure(cluster: Cluster): Promise<Report> {
  return withBench(cluster, async (bench) => {
    const sample = async (
      rounds: number,
      time: () => Promise<number>,
    ): Promise<{ medianMs: number; worstMs: number }> => {
      const times: number[] = [];
      while (times.length < rounds) times.push(Math.round(await time()));
      return { medianMs: median(times), worstMs: Math.max(...times) };
    };
    const handoff = await sample(ROUNDS.handoff, () => timeHandoff(bench));
    const one = await sample(ROUNDS.one, () => timeKill(bench, 1));
    const many = await sample(ROUNDS.many, () => timeKill(bench, MANY));
    const row = (name: string, rounds: number, { medianMs, worstMs }: typeof one): string[] => [
      name,
      `${rounds}`,
      `${medianMs} ms`,
      `${worstMs} ms`,
    ];
    const lines = table([
      ['Standing still', 'Rounds', 'Median', 'Worst'],
      row('One run, after kill -9', ROUNDS.one, one),
      row(`The last of ${MANY} runs, after kill -9`, ROUNDS.many, many),
      row('One run, in a handoff', ROUNDS.handoff, handoff),
    ]);
    return { figures: { failover: { one, many, handoff } }, lines };
  });
}
