import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import type { ContractSheet } from '../../core/coordination/custody/documents.ts';
import type { ContractReport } from '../../core/coordination/custody/report.ts';
import type { Node } from '../../core/node/node.ts';
import { start as startBlindPeer } from '../../roles/blindpeer/index.ts';
import type { Audit } from '../../roles/executor/custody/audit.ts';
import { start as startExecutor } from '../../roles/executor/index.ts';
import { createWorld } from '../../sdk/world/index.ts';
import { HandRun } from './hand-run.ts';
import { LocalCircle, quietConfig } from './local-circle.ts';
import { until } from './terminal.ts';

/** Periods pass while a test waits, and no answer is late because the machine is busy. */
const BRISK = { period_seconds: 2, challenges: 2, ranges: 8, response_ms: 30_000, price: 7 };

function apiOf({ apiToken }: Node, url: string) {
  const send = (path: string, body?: object | 'DELETE') =>
    fetch(url + path, {
      method: body === 'DELETE' ? body : body ? 'POST' : 'GET',
      headers: { authorization: `Bearer ${apiToken}` },
      body: body instanceof Uint8Array ? body : typeof body === 'object' ? JSON.stringify(body) : undefined,
    });
  async function call<T = any>(path: string, body?: object | 'DELETE'): Promise<T> {
    const response = await send(path, body);
    const text = await response.text();
    expect(response.ok, text).toBe(true);
    return JSON.parse(text);
  }
  return {
    call,
    /** The problem with which it refuses. */
    refusal: async (path: string, body?: object | 'DELETE'): Promise<any> => (await send(path, body)).json(),
    report: async ({ id }: { id: string }) =>
      (await call<{ contracts: ContractReport[] }>('/v1/custody')).contracts.find((each) => each.id === id)!,
  };
}

/** A real executor and three real witnesses in this process, whose runs the test writes by hand. */
export class Customer {
  readonly circle = new LocalCircle();
  api!: ReturnType<typeof apiOf>;
  world!: ReturnType<typeof createWorld>;
  #named = 0;

  get data() {
    return join(this.circle.root, 'founder');
  }

  async start(executor: object = {}) {
    const { circle } = this;
    await circle.found();
    const node = await circle.node('founder');
    const { url } = await startExecutor(node, quietConfig({ executor: { drain_seconds: 0, ...executor } }));
    this.api = apiOf(node, url);
    this.world = createWorld({ data: this.data });
    for (const name of ['w1', 'w2', 'w3']) await circle.enrol('witness', name);
    await Promise.all(['w1', 'w2', 'w3'].map((name) => circle.witness(name)));
    await until(async () => (await this.api.call('/v1/status')).quorum.ready === 3);
  }

  /** A blind peer that lasts as long as the test. Its contracts end with it. */
  async custodian(settings: object = {}, name = `vault-${++this.#named}`) {
    const node = await this.circle.node(name);
    const running = await startBlindPeer(node, quietConfig({ blindpeer: { ...BRISK, ...settings } }));
    onTestFinished(async () => {
      await this.api.refusal(`/v1/custody/${name}`, 'DELETE');
      await this.circle.stop(name);
    });
    return { ...running, name, node, api: apiOf(node, running.url) };
  }

  /** Resolves once the custodian holds all that the contract covers. */
  async hire({ name, url }: { name: string; url: string }, terms: object = {}) {
    const contract = await this.api.call<ContractSheet>('/v1/custody', { name, url, ...terms });
    await this.caughtUp(contract);
    return contract;
  }

  caughtUp(contract: { id: string }) {
    return this.until(
      contract,
      ({ heldBytes, coveredBytes }) => heldBytes! > 0 && heldBytes === coveredBytes,
    );
  }

  until(contract: { id: string }, isSo: (report: ContractReport) => unknown) {
    return until(async () => {
      const report = await this.api.report(contract);
      return Boolean(isSo(report)) && report;
    }, 100);
  }

  async audit({ id }: { id: string }) {
    return (await this.api.call<{ contracts: Audit[] }>('/v1/custody/audits', { contract: id }))
      .contracts[0]!;
  }

  /** A run with a block for each step's start. */
  async run(steps: number, fields?: object) {
    const run = await HandRun.running(this, fields);
    for (let step = 0; step < steps; step++) await run.startStep(`step_${step}`);
    return run;
  }

  async close() {
    await this.world.close!();
    await this.circle.close();
  }
}

export function sharedCustomer(executor: object = {}) {
  const customer = new Customer();
  beforeAll(() => customer.start(executor));
  afterAll(() => customer.close());
  return customer;
}
