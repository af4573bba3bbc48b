import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { RunReport, RunResult } from '../../roles/executor/api/reports.ts';
import { fixtureBundle } from './bundles.ts';
import { ROOT } from './scratch.ts';
import { type Launched, type LaunchOptions, MAIN, type Terminal, until } from './terminal.ts';

export const TOUR = join(ROOT, 'test/fixtures/tour');

export const tourBundle = () => fixtureBundle('tour');

/** An executor in a process of its own, and its HTTP API. */
export class Served {
  readonly process: Launched;
  url: string;
  readonly data: string;
  readonly token: string;

  constructor(launched: Launched) {
    const { url, processes, error } = launched.json;
    if (error) throw new Error(`The executor did not start: ${error.message}`);
    this.process = launched;
    this.url = url;
    this.data = processes[0].data;
    this.token = readFileSync(join(this.data, 'keys/api-token'), 'utf8').trim();
  }

  /** POSTs if there is a body: text and bytes as they are, and anything else as JSON. */
  fetch(path: string, body?: unknown) {
    return fetch(this.url + path, {
      method: body === undefined ? 'GET' : 'POST',
      headers: { authorization: `Bearer ${this.token}` },
      body: typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body),
    });
  }

  async call<T = any>(path: string, body?: unknown): Promise<T> {
    const response = await this.fetch(path, body);
    const text = await response.text();
    expect(response.ok, text).toBe(true);
    return JSON.parse(text);
  }

  async deployTour() {
    await this.call('/v1/deployments', await tourBundle());
    return this;
  }

  async start(workflow: string, ...args: unknown[]): Promise<string> {
    return (await this.call('/v1/runs', { workflow, args })).runId;
  }

  inspect(runId: string) {
    return this.call<RunReport>(`/v1/runs/${runId}`);
  }

  result(runId: string) {
    return this.call<RunResult>(`/v1/runs/${runId}/result?wait_ms=60000`);
  }

  /** Waits until the run has a hook, and returns its token. */
  hookOf(runId: string) {
    return until(async () => (await this.inspect(runId)).hooks[0]?.token);
  }
}

/** Starts `freehold executor`, or the command in `args`, and waits until it is ready. */
export async function serve(
  shell: Terminal,
  args = ['executor'],
  { under = [], ...options }: LaunchOptions & { under?: string[] } = {},
) {
  const launched = shell.launch([...under, process.execPath, MAIN, ...args, '--json'], options);
  await launched.prints(/\n/);
  return new Served(launched);
}
