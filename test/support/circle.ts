import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { foundCircle, joinCircle } from '../../cli/enrolment.ts';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { buildApp } from '../../core/engine/build/build-app.ts';
import { createInvite } from '../../core/keys/membership.ts';
import { startBootstrap } from '../../core/node/swarm/index.ts';
import { ROOT } from './scratch.ts';
import { serve, type Served } from './served.ts';
import { type Env, type Terminal, terminal, until } from './terminal.ts';

let built: Promise<Uint8Array> | undefined;
export const circleBundle = () => (built ??= buildApp(join(ROOT, 'test/fixtures/circle')).then(({ packed }) => packed));

export const WITNESSES = ['w1', 'w2', 'w3'];

/** A circle of real processes on loopback, with `lan` timing. A name that begins with "w" is a witness's. */
export class RealCircle {
  readonly shell: Terminal;
  readonly #running = new Map<string, Served>();
  #founder!: Awaited<ReturnType<typeof foundCircle>>;

  constructor(shell: Terminal) {
    this.shell = shell;
  }

  async found(name: string) {
    const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
    onTestFinished(() => bootstrap.close());
    this.#founder = await foundCircle(this.shell.path(name), { name, liveness: 'lan', bootstrap: [bootstrap.address] });
  }

  async enrol(name: string) {
    const { keys, membership } = this.#founder;
    const invite = createInvite(keys, membership, { role: roleOf(name), expiresAtMs: Date.now() + 3_600_000 });
    await joinCircle(this.shell.path(name), invite, name);
  }

  async launch(name: string, env: Env = {}) {
    const served = await serve(this.shell, [roleOf(name), '--data', name], { env });
    this.#running.set(name, served);
    return served;
  }

  /** Enrols and launches a member, and waits until every running executor sees it ready. */
  async add(name: string, env: Env = {}) {
    await this.enrol(name);
    const served = await this.launch(name, env);
    await this.settled();
    return served;
  }

  at(name: string) {
    return this.#running.get(name)!;
  }

  status(name: string) {
    return this.at(name).call<CircleStatus>('/v1/status');
  }

  async settled() {
    const names = [...this.#running.keys()];
    for (const name of names) {
      await until(async () => {
        const { members } = await this.status(name);
        return names.every((each) => members.some((member) => member.name === each && member.ready));
      });
    }
  }

  async kill(name: string, signal: NodeJS.Signals = 'SIGKILL') {
    const served = this.at(name);
    this.#running.delete(name);
    return served.process.kill(signal);
  }

  /** Kills a member and deletes its disk. */
  async destroy(name: string) {
    await this.kill(name);
    rmSync(this.shell.path(name), { recursive: true });
  }

  signal(name: string, signal: 'SIGSTOP' | 'SIGCONT') {
    process.kill(this.at(name).process.pid, signal);
  }

  /** Waits until the run, as `asker` shows it, has reached an epoch. */
  epochOf(runId: string, asker: string, epoch: number) {
    return until(async () => {
      const response = await this.at(asker).fetch(`/v1/runs/${runId}`);
      const report: any = await response.json();
      return response.ok && report.epoch >= epoch && report;
    });
  }

  /** Exports the run through a member, and verifies the file with no member at all. */
  async verified(runId: string, through: string) {
    expect((await this.shell.run(['export', runId, 'run.freehold', '--data', through])).stderr).toBe('');
    const { json } = await this.shell.run(['verify', 'run.freehold', '--json']);
    expect(json).toMatchObject({ valid: true, runId });
    return json;
  }

  /** Every line that a running member has logged at `error`. */
  errors() {
    return [...this.#running.values()].flatMap(({ process }) => process.stderr.match(/^.*"level":"error".*$/gm) ?? []);
  }
}

const roleOf = (name: string) => (name.startsWith('w') ? 'witness' : 'executor');

/** The first executor founds it. It has three witnesses, and test/fixtures/circle deployed. */
export async function formCircle(executors: Record<string, Env> = { a: {}, b: {} }, shell = terminal()) {
  const bundle = await circleBundle();
  const circle = new RealCircle(shell);
  const [founder, ...others] = Object.keys(executors) as [string, ...string[]];
  await circle.found(founder);
  for (const name of [...WITNESSES, ...others]) await circle.enrol(name);
  await Promise.all([founder, ...WITNESSES, ...others].map((name) => circle.launch(name, executors[name])));
  await circle.settled();
  await circle.at(founder).call('/v1/deployments', bundle);
  return circle;
}
