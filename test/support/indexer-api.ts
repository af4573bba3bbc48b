import { expect } from 'vitest';
import { plainBytes } from '../../core/engine/plain-bytes.ts';
import { withQuery } from '../../roles/indexer/dashboard/query.ts';
import type { Means, View } from '../../roles/indexer/proof/verify-view.ts';
import { type Launched, until } from './terminal.ts';

type Query = Parameters<typeof withQuery>[1];

/** The HTTP API of an indexer, wherever that runs. */
export class IndexerApi {
  readonly url: string;
  readonly token: string;

  constructor({ url, token }: { url: string; token: string }) {
    this.url = url;
    this.token = token;
  }

  fetch(path: string, query?: Query) {
    return fetch(this.url + withQuery(path, query), { headers: { authorization: `Bearer ${this.token}` } });
  }

  async get<T = any>(path: string, query?: Query): Promise<T> {
    const response = await this.fetch(path, query);
    const text = await response.text();
    expect(response.ok, `${path}: ${text}`).toBe(true);
    return JSON.parse(text);
  }

  async metric(name: string) {
    return Number(new RegExp(`^${name} (.*)`, 'm').exec(await (await this.fetch('/metrics')).text())![1]);
  }

  /** Follows the cursors to the end. */
  async all(path: string, query: Query = {}) {
    const items: any[] = [];
    for (let cursor: string | undefined; ;) {
      const page = await this.get(path, { ...query, cursor });
      items.push(...page.data);
      if (!(cursor = page.cursor)) return items;
    }
  }

  async ids(query?: Query): Promise<string[]> {
    return (await this.all('/api/runs', query)).map(({ runId }) => runId);
  }

  /** Waits until the index lists the run, and `isReady` holds of its row. */
  lists(runId: string, isReady: (row: any) => unknown = () => true) {
    return until(async () => {
      const page: any = await (await this.fetch('/api/runs', { limit: 1000 })).json();
      return page.data?.find((row: any) => row.runId === runId && isReady(row));
    });
  }

  /** All that a run's page can show of it. */
  async viewOf(runId: string): Promise<Required<View>> {
    const path = `/api/runs/${runId}`;
    const { epochs, streams, pruned, ...row } = await this.get(path);
    delete row.durability;
    const entries = await this.all(`${path}/entries`);
    const sealed = entries.filter(({ op }) => JSON.stringify(op).includes('sealedBytes'));
    return {
      row,
      pruned,
      epochs,
      streams,
      entries,
      payloads: await Promise.all(
        sealed.map(({ position }) => this.get(`${path}/payloads`, { entry: position })),
      ),
      chunks: await Promise.all(
        streams.map(async ({ name }: any) => ({ name, ...(await this.get(`${path}/stream`, { name })) })),
      ),
      fenced: (await this.get(`${path}/fenced`)).data,
    };
  }

  means(circle: Uint8Array): Means {
    return {
      anchor: { circle },
      inflate: plainBytes,
      fetchProof: async (runId, query) =>
        Buffer.from((await this.get(`/api/runs/${runId}/proof`, { ...query })).proof, 'base64'),
    };
  }
}

/** By the link that `dev` has printed, whose token is also a bearer token. */
export function dashboardOf(dev: Launched) {
  const link = new URL(dev.json.dashboard);
  return new IndexerApi({ url: link.origin, token: link.searchParams.get('token')! });
}
