// One `freehold wake` process and a hundred customers: its memory, its punctuality under load, and its cold start.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { Process } from '../../cli/commands/serve.ts';
import { table } from '../../cli/output.ts';
import { DAY_MS } from '../../core/protocol/timer.ts';
import { peakMegabytes } from '../usage.ts';
import { median, type Report } from '../report.ts';
import type { Order, Rung } from './customers-process.ts';

const CUSTOMERS = 100;
const PROCESSES = 2;
const [FEW, MANY] = [100_000, 1_000_000];
const SPREAD_MS = 30 * DAY_MS;
const WATCH_MS = 10_000;
const LOAD = { perSecond: 1000, seconds: 30, warmUpSeconds: 10, leadMs: 15_000 };
const COLD_STARTS = 3;
/** By then every customer has backed off to its longest pause between dials. */
const DOWN_MS = 2500;
const DEADLINE_MS = 60_000;
const BUILT_MAIN = join(import.meta.dirname, '../../dist/cli/main.js');

interface Service extends Process {
  child: ChildProcess;
  launchedAtMs: number;
}

/** The built command, as a vendor runs it, on a new directory. */
async function launch(root: string, port: number): Promise<Service> {
  const [data, launchedAtMs] = [await mkdtemp(join(root, 'wake-')), Date.now()];
  const child = fork(BUILT_MAIN, ['wake', '--data', data, '--port', String(port), '--json'], {
    env: { ...process.env, FREEHOLD_LOG_LEVEL: 'error' },
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  });
  const [line] = (await once(child.stdout as NodeJS.ReadableStream, 'data', {
    signal: AbortSignal.timeout(DEADLINE_MS),
  })) as [Buffer];
  const { processes } = JSON.parse(String(line)) as { processes: [Process] };
  return { ...processes[0], child, launchedAtMs };
}

async function kill({ child }: Service): Promise<void> {
  if (child.kill('SIGKILL')) await once(child, 'exit');
}

async function metric({ url }: Service, name: string): Promise<number> {
  return Number(new RegExp(`^${name} (.*)`, 'm').exec(await (await fetch(`${url}/metrics`)).text())?.[1]);
}

async function waitFor(what: string, condition: () => Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + DEADLINE_MS; !(await condition()); await delay(250))
    if (Date.now() > deadline) throw new Error(`The wake service never ${what}.`);
}

/** The highest resident size that the process has had, by Linux's count. */
export async function wake(): Promise<Report> {
  const root = await mkdtemp(join(tmpdir(), 'freehold-bench-'));
  const hosts = Array.from({ length: PROCESSES }, (_, index) =>
    fork(join(import.meta.dirname, 'customers-process.ts'), [
      join(root, `customers-${index}`),
      String(CUSTOMERS / PROCESSES),
    ]),
  );
  const lost = new AbortController();
  for (const host of hosts) host.once('exit', () => lost.abort());
  const answers = async (): Promise<Rung[]> =>
    (await Promise.all(hosts.map((host) => once(host, 'message', { signal: lost.signal })))).flatMap(
      ([rung]) => rung as Rung[],
    );
  const tell = (order: Order): Promise<Rung[]> => (hosts.forEach((host) => host.send(order)), answers());
  const set = (total: number, fromMs: number, forMs: number): Promise<unknown> =>
    tell({ type: 'set', count: total / CUSTOMERS, fromMs, untilMs: fromMs + forMs });
  let [service] = await Promise.all([launch(root, 0), answers()]);
  const port = Number(new URL(service.url).port);

  /** Each size gets a process of its own, so that neither inherits the other's heap. */
  async function memoryWith(pending: number, added: number): Promise<number> {
    await kill(service);
    await set(added, Date.now() + 3_600_000, SPREAD_MS);
    service = await launch(root, port);
    await waitFor(
      'saw every timer',
      async () => (await metric(service, 'freehold_wake_pending_timers')) === pending,
    );
    await delay(WATCH_MS);
    return Math.round(peakMegabytes(service.pid));
  }

  async function underLoad(): Promise<{ p50: number; p99: number; max: number; megabytes: number }> {
    const forMs = (LOAD.warmUpSeconds + LOAD.seconds) * 1000;
    const [total, fromMs] = [(LOAD.perSecond * forMs) / 1000, Date.now() + LOAD.leadMs];
    // These customers send no news, so the timers must be in the horizons before the service reads that far.
    await kill(service);
    await set(total, fromMs, forMs);
    service = await launch(root, port);
    await delay(fromMs + forMs - Date.now());
    const rung: Rung[] = [];
    await waitFor('rang every timer', async () => rung.push(...(await tell({ type: 'report' }))) >= total);
    const measured = rung.filter(({ dueAtMs }) => dueAtMs >= fromMs + LOAD.warmUpSeconds * 1000);
    const lateness = measured.map(({ dueAtMs, atMs }) => atMs - dueAtMs).sort((a, b) => a - b);
    const at = (share: number): number => lateness[Math.ceil(share * lateness.length) - 1] ?? NaN;
    if (rung.length !== total || rung.some(({ dueAtMs, atMs }) => atMs < dueAtMs))
      throw new Error('A timer was rung early, or one that was not set.');
    return { p50: at(0.5), p99: at(0.99), max: at(1), megabytes: Math.round(peakMegabytes(service.pid)) };
  }

  /** From the launch of an empty service until the first customer has its wake, and until the last has. */
  async function coldStart(): Promise<{ first: number; last: number }> {
    await kill(service);
    await Promise.all([set(CUSTOMERS, Date.now(), 1000), delay(DOWN_MS)]);
    service = await launch(root, port);
    const rung: Rung[] = [];
    await waitFor(
      'rang what was overdue',
      async () => rung.push(...(await tell({ type: 'report' }))) >= CUSTOMERS,
    );
    const times = rung.map(({ atMs }) => atMs - service.launchedAtMs);
    return { first: Math.min(...times), last: Math.max(...times) };
  }

  try {
    await tell({ type: 'hire', url: service.url });
    const megabytes = { few: await memoryWith(FEW, FEW), many: await memoryWith(MANY, MANY - FEW) };
    const load = await underLoad();
    const starts = [];
    while (starts.length < COLD_STARTS) starts.push(await coldStart());
    const [firsts, lasts] = [starts.map(({ first }) => first), starts.map(({ last }) => last)];
    const coldStartMs = { first: median(firsts), worstFirst: Math.max(...firsts), last: median(lasts) };
    const lines = table([
      [`A wake service with ${CUSTOMERS} customers`, 'Measured', 'Target'],
      ['Peak memory, 100,000 timers pending', `${megabytes.few} MB`, ''],
      ['Peak memory, 1,000,000 timers pending', `${megabytes.many} MB`, 'under 300 MB'],
      ['Their ratio', (megabytes.many / megabytes.few).toFixed(2), 'at most 1.5'],
      ['Peak memory, with 1,000 of those due a second', `${load.megabytes} MB`, ''],
      ['Lateness then: median, p99, worst', `${load.p50}, ${load.p99}, ${load.max} ms`, 'p99 under 50 ms'],
      [
        `Cold start to the first overdue wake: median, worst of ${COLD_STARTS}`,
        `${coldStartMs.first}, ${coldStartMs.worstFirst} ms`,
        'within 3 s',
      ],
      ['Cold start until every customer has had one: median', `${coldStartMs.last} ms`, ''],
    ]);
    return { figures: { wake: { megabytes, load, coldStartMs } }, lines };
  } finally {
    await kill(service);
    await Promise.all(hosts.map(async (host) => host.kill('SIGKILL') && once(host, 'exit')));
    await rm(root, { recursive: true, force: true });
  }
}
