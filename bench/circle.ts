// The least that a circle needs, one process to each member: executors, witnesses and a bootstrap node.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Client } from '../cli/client.ts';
import type { Child } from '../cli/cluster/child.ts';
import type { Process } from '../cli/commands/serve.ts';
import { foundCircle, joinCircle } from '../cli/enrolment.ts';
import type { CircleStatus } from '../core/coordination/status.ts';
import { buildApp } from '../core/engine/build/build-app.ts';
import { createInvite } from '../core/keys/membership.ts';
import { startBootstrap } from '../core/node/swarm/index.ts';
import { withChildren } from './children.ts';
import type { Place } from './place.ts';
import { type Runs, runsAt } from './runs.ts';

const POLL_MS = 50;

export interface Shape {
  executors?: number;
  witnesses: number;
}

export interface Circle extends Runs {
  executor: Process;
  witnesses: Process[];
  /** Kills a member, and times its successor from its launch until it is ready for work. */
  restart(member: Process): Promise<{ process: Process; readyMs: number }>;
}

let bundle: Promise<Uint8Array> | undefined;
export const benchBundle = (): Promise<Uint8Array> =>
  (bundle ??= buildApp(join(import.meta.dirname, 'app')).then(({ packed }) => packed));

/** `size` counts the members that have yet to join too. */
export async function untilWhole(client: Client, size?: number): Promise<void> {
  const isWhole = ({ members }: CircleStatus): boolean =>
    members.filter(({ ready }) => ready).length === (size ?? members.length);
  while (!isWhole(await client.call('/v1/status'))) await delay(POLL_MS);
}

/** Every setting is the default, unless `place` has another. The benchmark's app is deployed. */
export async function withCircle<T>(
  place: Place,
  { executors = 1, witnesses }: Shape,
  use: (circle: Circle) => Promise<T>,
): Promise<T> {
  const roles = [
    ...Array<'executor'>(executors).fill('executor'),
    ...Array<'witness'>(witnesses).fill('witness'),
  ];
  const members = roles.map((role, index) => ({ role, data: join(place.cwd, `${role}-${index}`) }));
  const bootstrap = await startBootstrap({ network: 'private', host: '127.0.0.1', port: 0 });
  return withChildren(place, async (launch) => {
    const { keys, membership } = await foundCircle(join(place.cwd, 'executor-0'), {
      bootstrap: [bootstrap.address],
    });
    const children: Child[] = [];
    for (const [index, { role, data }] of members.entries()) {
      const invite = createInvite(keys, membership, { role, expiresAtMs: Date.now() + 3_600_000 });
      if (index > 0) await joinCircle(data, invite, `${role}-${index}`);
      children.push(launch(role, '--data', data));
    }
    const processes = (await Promise.all(children.map(({ ready }) => ready))).flat();
    const restart: Circle['restart'] = async (member) => {
      process.kill(member.pid, 'SIGKILL');
      await children[processes.indexOf(member)]?.ended;
      const launchedAtMs = performance.now();
      const [restarted] = (await launch(member.role, '--data', member.data).ready) as [Process];
      while (!(await fetch(`${restarted.url}/readyz`)).ok) await delay(POLL_MS);
      return { process: restarted, readyMs: Math.round(performance.now() - launchedAtMs) };
    };
    const executor = processes[0] as Process;
    const client = new Client({ data: executor.data });
    await untilWhole(client, members.length);
    await client.call('/v1/deployments', { body: await benchBundle() });
    return use({ executor, witnesses: processes.slice(executors), restart, ...runsAt(client) });
  }).finally(() => bootstrap.close());
}
