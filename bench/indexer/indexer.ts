// How soon an indexer shows a new entry, how fast it rebuilds, and what a page of runs costs as they grow tenfold.
import { setTimeout as delay } from 'node:timers/promises';
import type { Process } from '../../cli/commands/serve.ts';
import { table } from '../../cli/output.ts';
import type { RunPage } from '../../core/engine/inquiry/run-filter.ts';
import { readApiToken } from '../../core/node/data-directory.ts';
import type { About } from '../../roles/indexer/api/schemas.ts';
import type { Overview } from '../../roles/indexer/catalog/overview.ts';
import { peakMegabytes } from '../usage.ts';
import { withChildren } from '../children.ts';
import { withClusterAt } from '../cluster.ts';
import { type Place, withScratch } from '../place.ts';
import { median, type Report } from '../report.ts';
import { CUSTOMERS, FIRST_RUN_MS, seed, SPACING_MS } from './seed.ts';

const SIZES = [10_000, 100_000] as const;
const NEW_ENTRIES = 50;
const PAGES = { warmUp: 100, timed: 100, runs: 50 };

const FILTERS: Record<string, () => string> = {
  Status: () => 'status=failed',
  'Workflow and status': () => 'workflow=refund&status=completed',
  Attribute: () => `attribute=customer=c${Math.floor(Math.random() * CUSTOMERS)}`,
  'Error class': () => 'error=TypeError',
  'Workflow and error class': () => 'workflow=refund&error=TypeError',
};

type Ask = <T>(path: string, body?: object) => Promise<T>;

async function fetcherOf({
  url,
  data,
}: Process): Promise<(path: string, body?: object) => Promise<Response>> {
  const headers = { authorization: `Bearer ${await readApiToken(data)}` };
  return async (path, body) => {
    const response = await fetch(url + path, {
      headers,
      method: body ? 'POST' : 'GET',
      body: JSON.stringify(body),
    });
    if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
    return response;
  };
}

async function askerOf(at: Process): Promise<Ask> {
  const send = await fetcherOf(at);
  return async <T>(path: string, body?: object) => (await send(path, body)).json() as Promise<T>;
}

/** From an executor's answer that a run is cancelled, until the indexer has announced that and serves the entry. */
async function timeNewEntries(executor: Process, indexer: Process): Promise<number[]> {
  const [tell, ask] = await Promise.all([askerOf(executor), askerOf(indexer)]);
  const events = (
    (await (await fetcherOf(indexer))('/api/events')).body as ReadableStream<Uint8Array>
  ).getReader();
  const times = [];
  for (let round = 0; round < NEW_ENTRIES; round++) {
    const { runId } = await tell<{ runId: string }>('/v1/runs', { workflow: 'waiting' });
    await delay(400 + Math.random() * 200);
    await tell(`/v1/runs/${runId}/cancel`, {});
    const startMs = performance.now();
    const isListed = async (): Promise<boolean> =>
      (await ask<RunPage>('/api/runs?status=cancelled&limit=1')).data[0]?.runId === runId;
    do await events.read();
    while (!(await isListed()));
    times.push(performance.now() - startMs);
  }
  await events.cancel();
  return times;
}

/** Each page begins at a time of its own, so that it is in no cache of the index. */
async function timePages(ask: Ask, size: number, filter: () => string): Promise<number[]> {
  const times = [];
  for (let round = 0; round < PAGES.warmUp + PAGES.timed; round++) {
    const runs = 0.75 * SIZES[0] + Math.random() * (size - 0.75 * SIZES[0]);
    const until = new Date(FIRST_RUN_MS + runs * SPACING_MS).toISOString();
    const startMs = performance.now();
    const { data } = await ask<RunPage>(`/api/runs?${filter()}&until=${until}&limit=${PAGES.runs}`);
    times.push(performance.now() - startMs);
    if (data.length < PAGES.runs) throw new Error(`A page of ${filter()} has ${data.length} runs.`);
  }
  return times.slice(PAGES.warmUp);
}

const p95 = (values: number[]): number =>
  values.toSorted((a, b) => a - b)[Math.floor(0.95 * values.length)] ?? NaN;

interface Sized {
  entriesPerSecond: number;
  peakMegabytes: number;
  pageMs: Record<string, { median: number; p95: number }>;
}

/** The rebuild's time runs from the launch of the process. The pages are asked of a new one. */
async function measure(place: Place, data: string, size: number, entries: number): Promise<Sized> {
  const startMs = performance.now();
  const rebuild = await withChildren(place, async (launch) => {
    const [indexer] = await launch('indexer', '--data', data, '--reindex').ready;
    const ask = await askerOf(indexer as Process);
    while ((await ask<About>('/api/about')).backlog > 0) await delay(100);
    const entriesPerSecond = Math.round((1000 * entries) / (performance.now() - startMs));
    const { runs } = await ask<Overview>('/api/overview');
    if (runs.damaged > 0 || runs.completed + runs.failed + runs.running !== size)
      throw new Error(`The index has ${JSON.stringify(runs)}.`);
    return { entriesPerSecond, peakMegabytes: Math.round(peakMegabytes((indexer as Process).pid)) };
  });
  return withChildren(place, async (launch) => {
    const [indexer] = await launch('indexer', '--data', data).ready;
    const ask = await askerOf(indexer as Process);
    const pageMs: Sized['pageMs'] = {};
    for (const [name, filter] of Object.entries(FILTERS)) {
      const times = await timePages(ask, size, filter);
      pageMs[name] = { median: median(times), p95: p95(times) };
    }
    return { ...rebuild, pageMs };
  });
}

export function indexer(): Promise<Report> {
  return withScratch({}, async (place) => {
    const { executor, data, shownMs } = await withClusterAt(place, async ({ first }) => {
      const [at, only] = [first('executor'), first('indexer')];
      return { executor: at.data, data: only.data, shownMs: await timeNewEntries(at, only) };
    });
    const fewEntries = await seed(executor, data, 0, SIZES[0]);
    const few = await measure(place, data, SIZES[0], fewEntries);
    const entries = fewEntries + (await seed(executor, data, SIZES[0], SIZES[1]));
    const many = await measure(place, data, SIZES[1], entries);

    const ms = (value = NaN): string => `${value.toFixed(1)} ms`;
    const newEntryMs = { median: median(shownMs), worst: Math.max(...shownMs) };
    const lines = [
      ...table([
        [`A page of ${PAGES.runs} runs, by`, 'Of 10,000', 'Of 100,000', 'Ratio', 'p95 of 100,000'],
        ...Object.entries(many.pageMs).map(([name, { median: large, p95: tail }]) => {
          const small = few.pageMs[name]?.median ?? NaN;
          return [name, ms(small), ms(large), (large / small).toFixed(2), ms(tail)];
        }),
      ]),
      '',
      `A rebuild of ${entries} entries: ${many.entriesPerSecond} a second, in ${many.peakMegabytes} MB`,
      `A new entry shows after ${ms(newEntryMs.median)}, and at worst ${ms(newEntryMs.worst)}`,
    ];
    return { figures: { indexer: { newEntryMs, [SIZES[0]]: few, [SIZES[1]]: many } }, lines };
  });
}
