import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { World } from '@workflow/world';
import { expect, onTestFinished } from 'vitest';
import { type Delivery, type Outcome, runDelivery } from '../../core/engine/world/delivery.ts';
import { type Node, openNode } from '../../core/node/node.ts';
import { executorConfig, type ExecutorSettings } from '../../roles/executor/config.ts';
import { type Executor, start, type StartOptions } from '../../roles/executor/index.ts';
import { createWorld } from '../../sdk/world/index.ts';

export type RigSettings = Partial<ExecutorSettings>;

/** An executor in this process, on a directory of its own, and a World that is attached to it. */
export class Rig {
  readonly data = mkdtempSync(join(tmpdir(), 'freehold-test-'));
  readonly #settings: RigSettings;
  node!: Node;
  executor!: Executor;
  world!: World;

  constructor(settings: RigSettings = {}) {
    this.#settings = settings;
  }

  async start(options: StartOptions = {}) {
    const executor = { drain_seconds: 0, ...this.#settings };
    const config = executorConfig.parse({ log_level: process.env.FREEHOLD_LOG_LEVEL ?? 'silent', executor });
    this.node = await openNode(this.data, config, 'executor');
    this.executor = await start(this.node, config, options);
    this.world = createWorld({ data: this.data });
    return this;
  }

  async stop() {
    await this.node.close();
    await this.world.close!();
  }

  async restart(options?: StartOptions) {
    await this.stop();
    await this.start(options);
  }

  async remove() {
    await this.stop();
    rmSync(this.data, { recursive: true, force: true, maxRetries: 5 });
  }

  /** The sum of the series in /metrics that begin with `name`. */
  async metric(name: string) {
    const lines = (await (await fetch(`${this.executor.url}/metrics`)).text()).split('\n');
    return lines
      .filter((line) => line.startsWith(name))
      .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  }

  /** Resolves once every run has left memory. */
  async dormant() {
    await expect.poll(() => this.metric('freehold_open_runs')).toBe(0);
  }

  /** Takes the deliveries of an app. The World calls that `take` makes are made on behalf of the delivery. */
  async host(take: (delivery: Delivery) => Promise<Outcome | void> | Outcome | void, deploymentId = 'app') {
    const session = this.executor.connect((delivery) =>
      runDelivery('', async () => take(delivery), delivery),
    );
    await session.handler('host', { deploymentId }, () => new AbortController().signal);
    return session;
  }

  /** Has the alarm read the agenda now, as it does whenever a host arrives. */
  async nudge() {
    (await this.host(() => undefined, 'passer-by')).close();
  }
}

/** A rig that lasts as long as the test. */
export async function startRig(settings?: RigSettings) {
  const rig = await new Rig(settings).start();
  onTestFinished(() => rig.remove());
  return rig;
}
