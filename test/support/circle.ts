import { rmSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { foundCircle, joinCircle } from '../../cli/enrolment.ts';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { createInvite, type Wanted } from '../../core/keys/membership.ts';
import { formatHostPort } from '../../core/node/network.ts';
import { type Bootstrap, startBootstrap } from '../../core/node/swarm/index.ts';
import type { Role } from '../../core/protocol/roster.ts';
import { fixtureBundle } from './bundles.ts';
import { serve, type Served } from './served.ts';
import { type Env, Terminal, until } from './terminal.ts';

export interface Enrolled {
  name: string;
  role: Role;
}
export type Member = Served & Enrolled & { env: Env };

/** A circle of real processes on loopback, with `lan` timing. */
export class RealCircle {
  readonly shell = new Terminal({});
  readonly witnesses: Enrolled[] = [];
  readonly #running = new Map<string, Member>();
  #founder!: Awaited<ReturnType<typeof foundCircle>>;
  #bootstrap!: Bootstrap;
  #enrolled = 0;

  get bootstrap() {
    return formatHostPort(this.#bootstrap.address);
  }

  /** Returns its first executor. */
  async form(witnesses = 3, env: Env = {}) {
    this.#bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
    const bootstrap = [this.#bootstrap.address];
    this.#founder = await foundCircle(this.shell.path('founder'), {
      name: 'founder',
      liveness: 'lan',
      bootstrap,
    });
    while (this.witnesses.length < witnesses) this.witnesses.push(await this.enrol('witness'));
    const members = [{ name: 'founder', role: 'executor' } as const, ...this.witnesses];
    const [founder] = await Promise.all(members.map((member) => this.launch(member, env)));
    await this.settled();
    return founder!;
  }

  async enrol(role: Role, wanted: Pick<Wanted, 'reach' | 'party'> = {}): Promise<Enrolled> {
    const { keys, membership } = this.#founder;
    const name = `${role}-${++this.#enrolled}`;
    const invite = createInvite(keys, membership, { role, ...wanted, expiresAtMs: Date.now() + 3_600_000 });
    await joinCircle(this.shell.path(name), invite, name, wanted.party);
    return { name, role };
  }

  async launch({ name, role }: Enrolled, env: Env = {}): Promise<Member> {
    const member = Object.assign(await serve(this.shell, [role, '--data', name], { env }), {
      name,
      role,
      env,
    });
    this.#running.set(name, member);
    return member;
  }

  /** Leaves every witness running, and just one executor for each environment. Those that fit are kept. */
  async executors<Envs extends Env[]>(...envs: Envs) {
    const spare = [...this.#running.values()].filter(({ role }) => role === 'executor');
    const kept = envs.map((env) => {
      const index = spare.findIndex((member) => isDeepStrictEqual(member.env, env));
      return index < 0 ? undefined : spare.splice(index, 1)[0];
    });
    const [executors] = await Promise.all([
      Promise.all(envs.map(async (env, i) => kept[i] ?? this.launch(await this.enrol('executor'), env))),
      ...spare.map((member) => this.kill(member, 'SIGTERM')),
      ...this.witnesses.filter(({ name }) => !this.#running.has(name)).map((witness) => this.launch(witness)),
    ]);
    await this.settled();
    return executors as { [K in keyof Envs]: Member };
  }

  at({ name }: { name: string }) {
    return this.#running.get(name)!;
  }

  /** Waits until every running member sees all the others ready. */
  async settled() {
    const names = [...this.#running.keys()];
    const settle = (member: Member) =>
      until(async () => {
        const { members } = await statusAt(member);
        return names.every((name) => members.some((each) => each.name === name && each.ready));
      });
    await Promise.all([...this.#running.values()].map(settle));
  }

  kill(member: Enrolled, signal: NodeJS.Signals = 'SIGKILL') {
    const { process } = this.at(member);
    this.#running.delete(member.name);
    return process.kill(signal);
  }

  /** Kills a member and deletes its disk. */
  async destroy(member: Enrolled) {
    await this.kill(member);
    rmSync(this.shell.path(member.name), { recursive: true });
  }

  /** Returns the function that lets it go on. */
  freeze(member: Enrolled) {
    const launched = this.at(member).process;
    const thaw = () => void launched.kill('SIGCONT');
    void launched.kill('SIGSTOP');
    onTestFinished(thaw);
    return thaw;
  }

  /** Runs a command against a member. */
  ask({ name }: Enrolled, ...args: string[]) {
    return this.shell.run([...args, '--data', name, '--json']);
  }

  /** Exports the run through a member, and verifies the file with no member at all. */
  async verified(runId: string, through: Enrolled) {
    expect((await this.ask(through, 'export', runId, 'run.freehold')).stderr).toBe('');
    const { json } = await this.shell.run(['verify', 'run.freehold', '--json']);
    expect(json).toMatchObject({ valid: true, runId });
    return json;
  }

  /** Every line that a running member has logged at `error`. */
  errors() {
    return [...this.#running.values()].flatMap(
      ({ process }) => process.stderr.match(/^.*"level":"error".*$/gm) ?? [],
    );
  }

  async close() {
    await Promise.all([this.shell.close(), this.#bootstrap.close()]);
  }
}

export const statusAt = (member: Served) => member.call<CircleStatus>('/v1/status');

/** Waits until the run, as `asker` shows it, has reached an epoch. */
export const inEpoch = (epoch: number, runId: string, asker: Served) =>
  until(async () => {
    const response = await asker.fetch(`/v1/runs/${runId}`);
    const report: any = await response.json();
    return response.ok && report.epoch >= epoch && report;
  });

/** Forming a circle takes longer than most tests, so those of a file share its witnesses and its survivors. */
export function sharedCircle(fixture: string | null = 'circle', env: Env = {}) {
  const circle = new RealCircle();
  beforeAll(async () => {
    const [founder, bundle] = await Promise.all([circle.form(3, env), fixture && fixtureBundle(fixture)]);
    if (bundle) await founder.call('/v1/deployments', bundle);
  });
  afterAll(() => circle.close());
  return circle;
}

export async function witnessesAt(member: Member) {
  const { members } = await statusAt(member);
  return members.flatMap(({ name, role, change }) => (role === 'witness' ? [change ?? name] : [])).sort();
}

/** Resolves with the new witness, once the old one has left. */
export async function replaceWitness(circle: RealCircle, old: Enrolled, by: Member) {
  const next = { name: `after-${old.name}`, role: 'witness' } as const;
  const { invite } = (await circle.ask(by, 'member', 'replace', old.name)).json;
  await circle.shell.run(['join', invite, '--name', next.name, '--data', next.name]);
  await circle.launch(next);
  circle.witnesses.splice(circle.witnesses.indexOf(old), 1, next);
  await expect
    .poll(() => witnessesAt(by), { interval: 250 })
    .toEqual(circle.witnesses.map(({ name }) => name).sort());
  return next;
}
